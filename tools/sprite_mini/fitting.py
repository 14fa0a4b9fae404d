"""A training loop that runs for a set time, with Muon for matrices and AdamW for the rest."""

import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel


def orthogonalise(update: Tensor) -> Tensor:
    """Newton-Schulz iteration, with the coefficients of Muon (Jordan et al., 2024)."""
    tall = update.size(0) > update.size(1)
    x = (update.T if tall else update).bfloat16()
    x = x / (x.norm() + 1e-7)
    for _ in range(4):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


def fit(label: str, model: nn.Module, loss_of_batch: Callable[[], Tensor], minutes: float, rate: float) -> None:
    """The learning rate follows the clock, so the run converges on a slow machine as on a quick one."""
    tables = {module.weight for module in model.modules() if isinstance(module, nn.Embedding)}
    momenta = {
        p: torch.zeros_like(p) for p in model.parameters() if p.ndim > 1 and min(p.shape[:2]) > 16 and p not in tables
    }
    adam = torch.optim.AdamW([p for p in model.parameters() if p not in momenta], betas=(0.9, 0.99), fused=True)
    start = time.monotonic()
    step, average = 0, 0.0
    while (done := (time.monotonic() - start) / (minutes * 60)) < 1:
        step += 1
        current = rate * min(step / 50, 1, (1 - done) / 0.7)
        with torch.autocast("cpu", dtype=torch.bfloat16), sdpa_kernel(SDPBackend.MATH):
            loss = loss_of_batch()
        model.zero_grad()
        torch.autograd.backward(loss)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        adam.param_groups[0]["lr"] = current
        adam.step()
        with torch.no_grad():
            for p, momentum in momenta.items():
                if p.grad is not None:
                    momentum.lerp_(p.grad, 0.08)
                    update = orthogonalise(p.grad.lerp(momentum, 0.92).flatten(1))
                    p.mul_(1 - 0.02 * current).add_(
                        update.reshape(p.shape), alpha=-current * 0.2 * max(update.shape) ** 0.5
                    )
        average += (loss.item() - average) / min(step, 50)
        if step % 100 == 0:
            print(f"{label}: {done:.0%}, step {step}, loss {average:.4f}", flush=True)
