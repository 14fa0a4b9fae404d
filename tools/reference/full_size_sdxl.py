"""A full-size SDXL single file with random float16 weights, and diffusers' picture from it.

python -m tools.reference.full_size_sdxl make
python -m tools.reference.full_size_sdxl render --size 512 --steps 1
"""

import argparse
import json
from dataclasses import asdict

import torch
from safetensors.torch import save_file

from .architectures import PUBLISHED
from .files import ROOT
from .folders import random_weights, write_configs
from .rendering import Request
from .scenes import Scene, load_pipeline, render_scene
from .single_files import single_file

FOLDER = ROOT / ".cache" / "sdxl-random"
MODEL, CONFIGS, PICTURE = FOLDER / "sdxl-random.safetensors", FOLDER / "configs", FOLDER / "diffusers.png"


def make() -> None:
    architecture = PUBLISHED["sdxl"]
    write_configs(CONFIGS, architecture, None)
    torch.manual_seed(0)
    weights = {name: random_weights(config) for name, config in architecture.networks.items()}
    unfinished = MODEL.with_suffix(".part")
    save_file(single_file(architecture, weights), unfinished)
    unfinished.rename(MODEL)


def compute_in_float32(network: torch.nn.Module) -> None:
    """Widens each large layer only while it runs. The numbers are those of a float32 model, in half its memory."""

    def widen(layer: torch.nn.Module, *_: object) -> None:
        layer.float()

    def narrow(layer: torch.nn.Module, *_: object) -> None:
        layer.half()

    for layer in network.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.register_forward_pre_hook(widen)
            layer.register_forward_hook(narrow)
        elif not any(layer.children()):
            layer.float()


def render(request: Request) -> None:
    scene = Scene(CONFIGS, request, single_file=MODEL)
    pipeline = load_pipeline(scene, torch.float16)
    for network in (pipeline.text_encoder, pipeline.text_encoder_2, pipeline.unet, pipeline.vae):
        compute_in_float32(network)
    render_scene(scene, pipeline).save(PICTURE)
    print(json.dumps({"model": str(MODEL), "picture": str(PICTURE), "request": asdict(request)}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", choices=["make", "render"])
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--steps", type=int, default=1)
    options = parser.parse_args()
    if options.command == "make":
        make()
    else:
        render(Request(width=options.size, height=options.size, steps=options.steps))


if __name__ == "__main__":
    main()
