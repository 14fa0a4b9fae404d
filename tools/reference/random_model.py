"""Writes a diffusers folder with seeded random weights whose pictures have contrast and follow the prompt."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import diffusers
import torch
from safetensors.torch import save_file
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer

from .files import write_json
from .vocabulary import END, write_tokenizer

Config = Mapping[str, object]


@dataclass(frozen=True)
class Recipe:
    """Configs are written as given, so a key that is left out tests its default."""

    text_encoder: Config
    unet: Config
    vae: Config
    scheduler: Config
    dtype: torch.dtype = torch.float32
    pad_token: str = END
    merge_count: int | None = None
    # As in the first releases: a safety checker, the text_model prefix and the VAE's old attention names.
    old_layout: bool = False
    tokenizer_json: bool = False


def write_model(folder: Path, recipe: Recipe) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    torch.manual_seed(0)
    vocab_size = write_tokenizer(folder / "tokenizer", recipe.pad_token, recipe.merge_count)
    if recipe.tokenizer_json:
        tokenizer = CLIPTokenizer.from_pretrained(folder / "tokenizer")
        shutil.rmtree(folder / "tokenizer")
        tokenizer.save_pretrained(folder / "tokenizer")

    def write_part(name: str, config: Config, network: torch.nn.Module, rename: Callable[[str], str]) -> None:
        write_json(folder / name / "config.json", config)
        weights = {
            rename(key) if recipe.old_layout else key: enliven(key, value).to(recipe.dtype)
            for key, value in network.state_dict().items()
        }
        stem = "model" if name == "text_encoder" else "diffusion_pytorch_model"
        save_file(weights, folder / name / f"{stem}.safetensors", metadata={"format": "pt"})

    ids = {"vocab_size": vocab_size, "bos_token_id": vocab_size - 2, "eos_token_id": vocab_size - 1}
    text = {"model_type": "clip_text_model", **ids, **recipe.text_encoder}
    write_part("text_encoder", text, CLIPTextModel(CLIPTextConfig(**text)), lambda key: f"text_model.{key}")
    write_part("unet", recipe.unet, build(recipe.unet), str)
    write_part("vae", recipe.vae, build(recipe.vae), old_attention_name)
    write_json(folder / "scheduler" / "scheduler_config.json", recipe.scheduler)
    write_json(folder / "model_index.json", model_index(recipe))


def build(config: Config) -> torch.nn.Module:
    network: torch.nn.Module = getattr(diffusers, str(config["_class_name"])).from_config(dict(config))
    return network


def enliven(name: str, weight: torch.Tensor) -> torch.Tensor:
    """Fresh networks have norms of exactly 1 and 0, which would hide a swapped tensor, and barely hear the text."""
    if weight.ndim == 1:
        weight = weight + 0.1 * torch.randn_like(weight)
    if name.endswith("final_layer_norm.bias"):
        # Emphasis divides by the embeddings' mean, so it must be clear of zero.
        return weight - 0.1
    if name.endswith("token_embedding.weight") or (".attn2.to_" in name and weight.ndim == 2):
        return weight * 4
    if name == "conv_out.weight":
        # Brings the UNet's output to about unit variance, like the noise it stands for.
        return weight * 3
    if name.startswith("decoder.layers.") and weight.ndim == 4:
        return weight * 1.6
    return weight


def old_attention_name(key: str) -> str:
    for new, old in {"to_q": "query", "to_k": "key", "to_v": "value", "to_out.0": "proj_attn"}.items():
        key = key.replace(f".{new}.", f".{old}.")
    return key


def model_index(recipe: Recipe) -> Config:
    checker = {
        "safety_checker": ["stable_diffusion", "StableDiffusionSafetyChecker"],
        "feature_extractor": ["transformers", "CLIPImageProcessor"],
    }
    return {
        "_class_name": "StableDiffusionPipeline",
        **{name: value if recipe.old_layout else [None, None] for name, value in checker.items()},
        "scheduler": ["diffusers", recipe.scheduler["_class_name"]],
        "text_encoder": ["transformers", "CLIPTextModel"],
        "tokenizer": ["transformers", "CLIPTokenizer"],
        "unet": ["diffusers", "UNet2DConditionModel"],
        "vae": ["diffusers", recipe.vae["_class_name"]],
    }
