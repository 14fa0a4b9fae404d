"""Reads the training pictures that dataset.ts renders."""

import json
from pathlib import Path

import torch
from torch import Tensor


class Pictures:
    """Every thing in every pose on every background, addressed by one flat index."""

    def __init__(self, folder: Path) -> None:
        index = json.loads((folder / "index.json").read_text())
        self.names: list[str] = index["names"]
        self.size: int = index["size"]
        self.backgrounds = torch.tensor(index["backgrounds"]) / 255
        raw = torch.frombuffer(bytearray((folder / "pictures.rgba").read_bytes()), dtype=torch.uint8)
        self.rgba = raw.view(-1, self.size, self.size, 4).permute(0, 3, 1, 2)
        self.per_thing: int = index["poses"] * len(self.backgrounds)

    def __len__(self) -> int:
        return len(self.names) * self.per_thing

    def take(self, indices: Tensor) -> Tensor:
        """RGB pictures in [-1, 1]."""
        rgba = self.rgba[indices // len(self.backgrounds)] / 255
        background = self.backgrounds[indices % len(self.backgrounds)][:, :, None, None]
        return torch.lerp(background.expand_as(rgba[:, :3]), rgba[:, :3], rgba[:, 3:]) * 2 - 1
