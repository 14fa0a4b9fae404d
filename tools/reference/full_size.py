"""A full-size SD 1.5 with random weights, and diffusers' picture from it with timings.

python -m tools.reference.full_size make
python -m tools.reference.full_size render --steps 2
"""

import argparse
import json
import resource
import sys
import time
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path

import torch

from .files import ROOT
from .random_model import write_model
from .recipes import SD15
from .rendering import SCHEDULERS, Renderer, Request

MODEL = ROOT / ".cache" / "sd15-random"


def render(request: Request, out: Path) -> dict[str, object]:
    started = time.perf_counter()
    renderer = Renderer(MODEL)
    loaded = time.perf_counter()
    marks: list[float] = []
    renderer.pipeline.unet.register_forward_pre_hook(lambda *_: None if marks else marks.append(time.perf_counter()))
    picture = renderer.render(request, lambda: marks.append(time.perf_counter()))
    finished = time.perf_counter()
    picture.save(out)
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "model": str(MODEL),
        "picture": str(out),
        "request": {key: value for key, value in asdict(request).items() if value is not None},
        "threads": torch.get_num_threads(),
        "load_seconds": round(loaded - started, 2),
        "seconds_per_step": round((marks[-1] - marks[0]) / request.steps, 2),
        "step_seconds": [round(end - start, 2) for start, end in pairwise(marks)],
        "decode_seconds": round(finished - marks[-1], 2),
        "peak_memory_mib": peak_bytes // 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("make", help=f"write the model (4.3 GB) to {MODEL}")
    rendering = commands.add_parser("render", help="render a 512×512 picture and print timings as JSON")
    rendering.add_argument("--prompt", default=Request.prompt)
    rendering.add_argument("--steps", type=int, default=2)
    rendering.add_argument("--scheduler", choices=SCHEDULERS, default=Request.scheduler)
    rendering.add_argument("--threads", type=int, default=torch.get_num_threads())
    rendering.add_argument("--out", type=Path, default=MODEL.with_suffix(".png"))
    options = parser.parse_args()

    if options.command == "make":
        write_model(MODEL, SD15)
        print(MODEL)
        return
    if not (MODEL / "model_index.json").exists():
        parser.error(f"{MODEL} does not exist yet; run the make command first")
    torch.set_num_threads(options.threads)
    request = Request(prompt=options.prompt, width=512, height=512, steps=options.steps, scheduler=options.scheduler)
    print(json.dumps(render(request, options.out), indent=2))


if __name__ == "__main__":
    main()
