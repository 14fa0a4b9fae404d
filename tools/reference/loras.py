"""Seeded random LoRAs, saved in kohya's and in PEFT's naming."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import save_file

from .folders import Tensors
from .single_files import Rules, rewrite

RANK, ALPHA = 4, 2
# By network and layer: the down and the up matrix.
Lora = dict[tuple[str, str], tuple[torch.Tensor, torch.Tensor]]


def random_lora(weights: Mapping[str, Tensors], layers: str, seed: int) -> Lora:
    """`layers` is a pattern for the names of the layers to adapt."""
    torch.manual_seed(seed)
    lora = {}
    for network, tensors in weights.items():
        for name, weight in sorted(tensors.items()):
            layer = name.removesuffix(".weight")
            if weight.ndim < 2 or not re.search(layers, layer):
                continue
            outputs, *inputs = weight.shape
            down = torch.randn(RANK, *inputs) / math.sqrt(math.prod(inputs))
            up = 0.25 * torch.randn(outputs, RANK, *[1] * (len(inputs) - 1))
            lora[network, layer] = down.half(), up.half()
    return lora


def save_kohya(path: Path, lora: Lora, prefixes: Mapping[str, str], unet_names: Rules = ()) -> None:
    tensors: Tensors = {}
    for (network, layer), (down, up) in lora.items():
        name = f"{prefixes[network]}_{rewrite(layer, unet_names) if network == 'unet' else layer}".replace(".", "_")
        tensors |= {f"{name}.lora_down.weight": down, f"{name}.lora_up.weight": up}
        tensors[f"{name}.alpha"] = torch.tensor(ALPHA).half()
    save_file(tensors, path)


def save_peft(path: Path, lora: Lora, *, alpha_in_metadata: bool) -> None:
    tensors: Tensors = {}
    settings: dict[str, object] = {}
    for (network, layer), (down, up) in lora.items():
        tensors[f"{network}.{layer}.lora_A.weight"] = down
        tensors[f"{network}.{layer}.lora_B.weight"] = up if alpha_in_metadata else up * (ALPHA / RANK)
        targets = [name.removeprefix("text_model.") for owner, name in lora if owner == network]
        settings |= {f"{network}.r": RANK, f"{network}.lora_alpha": ALPHA, f"{network}.target_modules": targets}
    save_file(tensors, path, metadata={"lora_adapter_metadata": json.dumps(settings)} if alpha_in_metadata else None)
