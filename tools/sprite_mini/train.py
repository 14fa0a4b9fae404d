"""Trains sprite-mini and saves it as a diffusers folder. models/sprite-mini/README.md has the commands."""

import argparse
import json
from pathlib import Path

import torch
from diffusers import AutoencoderTiny, DPMSolverMultistepScheduler, StableDiffusionPipeline

from .autoencoder import encode_all, train_autoencoder
from .captions import train_tokenizer, words_of
from .denoiser import NOISE, train_denoiser
from .pictures import Pictures


def edit_config(path: Path, **changes: object) -> None:
    """A change to None removes the key."""
    config = {key: value for key, value in json.loads(path.read_text()).items() if key not in changes}
    config |= {key: value for key, value in changes.items() if value is not None}
    path.write_text(json.dumps(config, indent=2) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(".cache/sprite-mini"), help="where dataset.ts wrote")
    parser.add_argument("--out", type=Path, default=Path("models/sprite-mini"))
    parser.add_argument("--threads", type=int, default=1, help="raise it only on an idle machine")
    parser.add_argument("--autoencoder-minutes", type=float, default=13)
    parser.add_argument("--denoiser-minutes", type=float, default=70)
    options = parser.parse_args()
    torch.manual_seed(0)
    # oneDNN's threads wait for each other by spinning, which is ruinous when anything else wants a core.
    torch.set_num_threads(options.threads)

    pictures = Pictures(options.work)
    tokenizer = train_tokenizer(pictures.names, options.work / "tokenizer")
    if not (options.work / "vae").exists():
        train_autoencoder(pictures, options.autoencoder_minutes).save_pretrained(options.work / "vae")
    vae = AutoencoderTiny.from_pretrained(options.work / "vae")
    latents = encode_all(vae, pictures)
    scale = round(1 / latents.std().item(), 4)
    vae.register_to_config(scaling_factor=scale)
    text_encoder, unet = train_denoiser(latents * scale, pictures.names, tokenizer, options.denoiser_minutes)

    pipeline = StableDiffusionPipeline(
        vae=vae,
        text_encoder=text_encoder,
        tokenizer=tokenizer,
        unet=unet,
        scheduler=DPMSolverMultistepScheduler(**NOISE, timestep_spacing="trailing", steps_offset=1),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    )
    pipeline.to(dtype=torch.float16).save_pretrained(options.out)
    edit_config(options.out / "vae" / "config.json", _name_or_path=None)
    # Whoever swaps in DDIM would otherwise get its default, which clips latents as if they were pixels.
    edit_config(options.out / "scheduler" / "scheduler_config.json", clip_sample=False)
    hints = {
        "version": "1.0",
        "description": "A demo that draws a few hundred animals, foods and objects as 64x64 sprites.",
        "native_size": {"width": pictures.size, "height": pictures.size},
        "defaults": {"steps": 16, "guidance": 1.5, "scheduler": "dpmpp_2m"},
        "subjects": pictures.names,
        "known_words": words_of(pictures.names),
    }
    (options.out / "forge.json").write_text(json.dumps(hints) + "\n")


if __name__ == "__main__":
    main()
