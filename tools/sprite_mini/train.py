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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(".cache/sprite-mini"), help="where dataset.ts wrote")
    parser.add_argument("--out", type=Path, default=Path("models/sprite-mini"))
    parser.add_argument("--autoencoder-minutes", type=float, default=12)
    parser.add_argument("--denoiser-minutes", type=float, default=65)
    options = parser.parse_args()
    torch.manual_seed(0)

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
    vae_config = options.out / "vae" / "config.json"
    config = {key: value for key, value in json.loads(vae_config.read_text()).items() if key != "_name_or_path"}
    vae_config.write_text(json.dumps(config, indent=2) + "\n")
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
