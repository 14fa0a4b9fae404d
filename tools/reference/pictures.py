"""The small models and diffusers' pictures from them, with an index of the requests."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from .files import FIXTURES, ROOT, write_rows
from .random_model import write_model
from .recipes import TINY
from .rendering import SCHEDULERS, Renderer, Request, psnr

OTHER_PROMPT = "green cactus in the snow"
# Well under the 45 dB that the tests ask for.
OTHER_PROMPT_LIMIT = 38
LEAST_CONTRAST = 10

EVERY_SCHEDULER = {name: Request(scheduler=name, seed=seed) for seed, name in enumerate(SCHEDULERS)}
LONG = "the old house by the water at night, with a light in one window, " * 9 + "and an owl"
PROMPTS = {
    "long": Request(prompt=LONG, runs=[(LONG, 1.0)]),
    "long-negative": Request(prompt="an owl", negative_prompt=LONG, runs=[("an owl", 1.0)]),
    "weighted": Request(
        prompt=r"a (red:1.8) ((apple)) [on a] \(big\) (table",
        runs=[("a", 1), ("red", 1.8), ("apple", 1.21), ("on a", 1 / 1.1), ("(big)", 1), ("table", 1.1)],
    ),
    "unicode": Request(prompt="🍎 赤いりんご!\nit's\0 Café", negative_prompt=""),
}
CASES = {
    "tiny-sd1": {
        **EVERY_SCHEDULER,
        **PROMPTS,
        "520x776": Request(width=520, height=776, steps=2),
        "guidance-1": Request(guidance=1),
        "guidance-0": Request(guidance=0),
        "largest-seed": Request(seed=2**64 - 1, scheduler="euler_a"),
    },
    "tiny-sd2": {
        **EVERY_SCHEDULER,
        **PROMPTS,
        "72x104": Request(width=72, height=104, scheduler="euler_a"),
        "one-step": Request(steps=1),
    },
    "tiny-sprite": {**EVERY_SCHEDULER, "long": PROMPTS["long"], "88x64": Request(width=88)},
    "tiny-lcm": {"lcm": Request(scheduler="lcm", steps=4, guidance=8)},
}


def write_tiny_pictures() -> None:
    for name, recipe in TINY.items():
        write_model(FIXTURES / "models" / name, recipe)
    write_pictures(FIXTURES / "pictures", {FIXTURES / "models" / name: cases for name, cases in CASES.items()})


def write_sprite_mini_pictures() -> None:
    cases = {name: replace(case, prompt="red apple", negative_prompt="") for name, case in EVERY_SCHEDULER.items()}
    long = "pixel art style, " * 12 + "red apple"
    cases["long"] = Request(prompt=long, negative_prompt="", runs=[(long, 1.0)])
    write_pictures(FIXTURES / "sprite-mini", {ROOT / "models" / "sprite-mini": cases})


def write_pictures(folder: Path, models: dict[Path, dict[str, Request]]) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    rows = []
    for model, cases in models.items():
        renderer = Renderer(model)
        for case, request in cases.items():
            name = f"{model.name}-{case}"
            picture = renderer.render(request)
            other = psnr(picture, renderer.render(replace(request, prompt=OTHER_PROMPT, runs=None)))
            contrast = float(np.asarray(picture).std(axis=(0, 1)).mean())
            print(f"{name}: contrast {contrast:.0f}, another prompt {other:.1f} dB")
            if other > OTHER_PROMPT_LIMIT or contrast < LEAST_CONTRAST:
                raise SystemExit(f"{name} would prove nothing: it is flat or hardly depends on the prompt")
            picture.save(folder / f"{name}.png", optimize=True)
            rows.append(
                {
                    "name": name,
                    "model": model.relative_to(ROOT).as_posix(),
                    "request": {
                        **{key: getattr(request, key) for key in ("prompt", "width", "height", "steps", "guidance")},
                        "negativePrompt": request.negative_prompt,
                        "scheduler": request.scheduler,
                        "seed": str(request.seed),
                    },
                    "otherPrompt": OTHER_PROMPT,
                    "otherPromptPsnr": round(other, 1),
                }
            )
    write_rows(folder / "index.json", rows)
