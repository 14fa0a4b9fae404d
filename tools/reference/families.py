"""Small SDXL and SD 3.5 models, single files, LoRAs and a VAE, with diffusers' pictures and their requests."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from .architectures import SMALL
from .files import FIXTURES, ROOT, write_rows
from .folders import Tensors, random_weights, write_configs, write_folder
from .loras import random_lora, save_kohya, save_peft
from .pictures import LEAST_CONTRAST, OTHER_PROMPT, OTHER_PROMPT_LIMIT
from .recipes import TINY
from .rendering import Request, psnr
from .scenes import Scene, render_scene
from .single_files import original_vae, single_file, unet_rules

MODELS, MORE, PICTURES = FIXTURES / "models", FIXTURES / "more-models", FIXTURES / "family-pictures"
SD1_KOHYA, SD1_PEFT = MODELS / "lora-sd1-kohya.safetensors", MODELS / "lora-sd1-peft.safetensors"
SD1_SECOND, SD3_PEFT = MORE / "lora-sd1-second.safetensors", MORE / "lora-sd3-peft.safetensors"
XL_KOHYA, SD1_VAE = MODELS / "lora-sdxl-kohya.safetensors", MODELS / "vae-sd1.safetensors"
FLOW = Request(scheduler="flow_euler")
# These words are the same tokens in CLIP's vocabulary and in the shortened one.
COMMON_WORDS = {"prompt": "the new day in the world!", "negative_prompt": "one more time"}

# A scene, and one that must give another picture.
Contrast = tuple[Scene, Scene]


def write_families() -> None:
    for folder in (MORE, PICTURES):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        singles = write_models(Path(scratch))
        write_loras_and_vae()
        rows = [write_picture(name, *contrast) for name, contrast in (contrasts() | singles).items()]
    write_rows(PICTURES / "index.json", rows)


def by_prompt(scene: Scene) -> Contrast:
    return scene, replace(scene, request=replace(scene.request, prompt=OTHER_PROMPT), chunks=())


def write_models(scratch: Path) -> dict[str, Contrast]:
    singles = {}
    for name, architecture in SMALL.items():
        family = architecture.family
        folder = (MODELS if family in ("sdxl", "sd3") else scratch) / name
        path = (MODELS if family == "sd1" else MORE) / f"{name}-single.safetensors"
        save_file(single_file(architecture, write_folder(folder, architecture)), path)
        write_configs(scratch / family, architecture, None)
        request = replace(
            FLOW if family == "sd3" else Request(),
            prompt=COMMON_WORDS["prompt"],
            negative_prompt=COMMON_WORDS["negative_prompt"],
            width=128 if family == "sd1" else 64,
        )
        scene = Scene(scratch / family, request, single_file=path, without_t5=family == "sd3")
        if psnr(render_scene(scene), render_scene(replace(scene, folder=folder, single_file=None))) < 70:
            raise SystemExit(f"diffusers does not read {path.name} as the model in its folder")
        singles[f"{family}-single"] = by_prompt(scene)
    xl = singles["sdxl-single"][0]
    fast = replace(xl, request=replace(xl.request, scheduler="euler", steps=4, guidance=1))
    return singles | {"sdxl-lightning": (replace(fast, scheduler_changes=(("timestep_spacing", "trailing"),)), fast)}


def write_loras_and_vae() -> None:
    def weights(model: str, *networks: str) -> dict[str, Tensors]:
        return {name: load_file(next((MODELS / model / name).glob("*.safetensors"))) for name in networks}

    attention = r"\.(to_[qkv]|to_out\.0|[qkv]_proj|out_proj)$"
    most = attention + r"|\.(fc\d|proj_in|proj_out|net\.0\.proj|net\.2|conv\d?|conv_shortcut|time_emb_proj)$"
    sd1 = weights("tiny-sd1", "unet", "text_encoder")
    first = random_lora(sd1, most, seed=1)
    save_kohya(SD1_KOHYA, first, {"unet": "lora_unet", "text_encoder": "lora_te"})
    save_peft(SD1_PEFT, first, alpha_in_metadata=False)
    save_peft(SD1_SECOND, random_lora({"unet": sd1["unet"]}, attention, seed=2), alpha_in_metadata=True)

    prefixes = {"unet": "lora_unet", "text_encoder": "lora_te1", "text_encoder_2": "lora_te2"}
    xl = random_lora(weights("tiny-sdxl", *prefixes), most, seed=3)
    save_kohya(XL_KOHYA, xl, prefixes, unet_rules(SMALL["tiny-sdxl"].networks["unet"]))
    sd3 = weights("tiny-sd3", "transformer", "text_encoder", "text_encoder_2")
    everything = most + r"|add_\w_proj|to_add_out|\.linear$|pos_embed\.proj"
    save_peft(SD3_PEFT, random_lora(sd3, everything, seed=4), alpha_in_metadata=False)

    torch.manual_seed(5)
    save_file(original_vae(random_weights(TINY["tiny-sd1"].vae)), SD1_VAE)


def contrasts() -> dict[str, Contrast]:
    sd1, xl, sd3 = Scene(MODELS / "tiny-sd1"), Scene(MODELS / "tiny-sdxl"), Scene(MODELS / "tiny-sd3", FLOW)
    chunks = ("the new day in the " * 15, "world")
    wide = replace(xl, request=Request(width=136, height=104))
    one = replace(sd1, loras=((SD1_KOHYA, 0.8),))
    return {
        "sdxl": by_prompt(xl),
        "sdxl-euler-88x72": by_prompt(replace(xl, request=Request(scheduler="euler", width=88, height=72))),
        "sdxl-no-negative": by_prompt(replace(xl, request=Request(scheduler="euler_a", negative_prompt=""))),
        "sdxl-lcm": by_prompt(replace(xl, request=Request(scheduler="lcm", steps=4, guidance=1))),
        "sdxl-long": by_prompt(replace(xl, request=Request(prompt="".join(chunks)), chunks=chunks)),
        "sdxl-tiled": (replace(wide, tile_size=64), wide),
        "sd3": by_prompt(sd3),
        "sd3-without-t5": (replace(sd3, without_t5=True), sd3),
        "sd3-112x80": by_prompt(replace(sd3, request=replace(FLOW, width=112, height=80, negative_prompt=""))),
        "sd3-one-step": by_prompt(replace(sd3, request=replace(FLOW, steps=1, guidance=1))),
        "sd3-unicode": by_prompt(replace(sd3, request=replace(FLOW, prompt="🍎 赤いりんご!\n It's  the Café"))),
        "lora-sd1-kohya": (one, sd1),
        "lora-sd1-peft": (replace(sd1, loras=((SD1_PEFT, 0.8),)), sd1),
        "lora-sd1-two": (replace(one, loras=(*one.loras, (SD1_SECOND, -1.2))), one),
        "lora-sdxl-kohya": (replace(xl, loras=((XL_KOHYA, 1),)), xl),
        "lora-sd3-peft": (replace(sd3, loras=((SD3_PEFT, 0.7),)), sd3),
        "vae-sd1": (replace(sd1, vae=SD1_VAE), sd1),
    }


def write_picture(name: str, scene: Scene, other: Scene) -> dict[str, object]:
    picture = render_scene(scene)
    difference = psnr(picture, render_scene(other))
    contrast = float(np.asarray(picture).std(axis=(0, 1)).mean())
    print(f"{name}: contrast {contrast:.0f}, the other scene {difference:.1f} dB")
    if difference > OTHER_PROMPT_LIMIT or contrast < LEAST_CONTRAST:
        raise SystemExit(f"{name} would prove nothing: it is flat or hardly differs from the other scene")
    picture.save(PICTURES / f"{name}.png", optimize=True)
    return {"name": name, "scene": describe(scene), "other": describe(other), "otherPsnr": round(difference, 1)}


def describe(scene: Scene) -> dict[str, object]:
    def relative(path: Path) -> str:
        return path.relative_to(ROOT).as_posix()

    request = scene.request
    described = {
        **{key: getattr(request, key) for key in ("prompt", "width", "height", "steps", "guidance", "scheduler")},
        "negativePrompt": request.negative_prompt,
        "seed": str(request.seed),
        "modelPath": relative(scene.single_file or scene.folder),
        "modelName": "lightning" if scene.scheduler_changes else None,
        "loras": [{"path": relative(path), "weight": weight} for path, weight in scene.loras],
        "vaePath": scene.vae and relative(scene.vae),
        "withoutT5": scene.without_t5 and not scene.single_file,
        "tileSize": scene.tile_size,
    }
    return {key: value for key, value in described.items() if value not in (None, False, [])}
