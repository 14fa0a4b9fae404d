"""What diffusers' autoencoders make of a fixed pattern: the mean of the latents, before any scale or shift."""

import diffusers
import torch

from .files import FIXTURES, write_rows

SHAPE = (1, 3, 24, 32)


@torch.inference_mode()
def write_encodings() -> None:
    pattern = torch.arange(3 * 24 * 32, dtype=torch.float64).square().sin().float().reshape(SHAPE)
    rows = []
    for family in ("sdxl", "sd3"):
        vae = diffusers.AutoencoderKL.from_pretrained(FIXTURES / "models" / f"tiny-{family}" / "vae").float()
        mean = vae.encode(pattern).latent_dist.mean
        rows.append({"family": family, "shape": SHAPE, "mean": [round(value, 5) for value in mean.flatten().tolist()]})
    write_rows(FIXTURES / "encodings.json", rows)
