"""Lays out a model's tensors under their original names. diffusers' single-file loader confirms the result."""

import re
from collections.abc import Iterable

import torch

from .architectures import CLIP_VOCABULARY, Architecture
from .folders import Tensors
from .random_model import Config

Rules = Iterable[tuple[str, str]]

RESNET = {
    "norm1": "in_layers.0",
    "conv1": "in_layers.2",
    "time_emb_proj": "emb_layers.1",
    "norm2": "out_layers.0",
    "conv2": "out_layers.3",
    "conv_shortcut": "skip_connection",
}


def rewrite(name: str, rules: Rules) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def unet_rules(config: Config) -> Rules:
    """For two layers a block, which every published UNet has."""
    up_blocks = config["up_block_types"]
    assert isinstance(up_blocks, list)
    rules = [(rf"(resnets\.\d)\.{ours}\b", rf"\1.{theirs}") for ours, theirs in RESNET.items()]
    for level, block in enumerate(up_blocks):
        for layer in range(3):
            for place, kind in enumerate(["resnets", "attentions"]):
                rules.append((f"^down_blocks.{level}.{kind}.{layer}", f"input_blocks.{3 * level + layer + 1}.{place}"))
                rules.append((f"^up_blocks.{level}.{kind}.{layer}", f"output_blocks.{3 * level + layer}.{place}"))
        rules.append((f"^down_blocks.{level}.downsamplers.0.conv", f"input_blocks.{3 * level + 3}.0.op"))
        rules.append((f"^up_blocks.{level}.upsamplers.0", f"output_blocks.{3 * level + 2}.{1 + ('Attn' in block)}"))
    return [
        *rules,
        ("^mid_block.resnets.0", "middle_block.0"),
        ("^mid_block.attentions.0", "middle_block.1"),
        ("^mid_block.resnets.1", "middle_block.2"),
        ("^time_embedding.linear_1", "time_embed.0"),
        ("^time_embedding.linear_2", "time_embed.2"),
        ("^add_embedding.linear_1", "label_emb.0.0"),
        ("^add_embedding.linear_2", "label_emb.0.2"),
        ("^conv_in", "input_blocks.0.0"),
        ("^conv_norm_out", "out.0"),
        ("^conv_out", "out.2"),
    ]


def original_vae(tensors: Tensors) -> Tensors:
    rules = [
        *((f"up_blocks.{stage}", f"up.{3 - stage}") for stage in range(4)),
        ("down_blocks", "down"),
        ("mid_block.resnets.0", "mid.block_1"),
        ("mid_block.resnets.1", "mid.block_2"),
        ("mid_block.attentions.0", "mid.attn_1"),
        ("resnets", "block"),
        ("samplers.0", "sample"),
        ("conv_shortcut", "nin_shortcut"),
        ("conv_norm_out", "norm_out"),
        ("group_norm", "norm"),
        ("to_out.0", "proj_out"),
        ("to_", ""),
    ]
    return {rewrite(name, rules): t[:, :, None, None] if t.ndim == 2 else t for name, t in tensors.items()}


def fuse(tensors: Tensors) -> Tensors:
    """Stacks the tensors whose names differ only in <q>, <k> and <v>."""
    fused = {name: tensor for name, tensor in tensors.items() if "<" not in name}
    for name in tensors:
        if "<q>" in name:
            fused[name.replace("<q>", "")] = torch.cat([tensors[name.replace("<q>", f"<{p}>")] for p in "qkv"])
    return fused


def open_clip(tensors: Tensors) -> Tensors:
    rules = [
        ("text_model.", ""),
        ("embeddings.position_embedding.weight", "positional_embedding"),
        ("embeddings.", ""),
        ("final_layer_norm", "ln_final"),
        ("encoder.layers", "transformer.resblocks"),
        ("layer_norm", "ln_"),
        ("fc1", "c_fc"),
        ("fc2", "c_proj"),
        (r"self_attn.([qkv])_proj.", r"attn.<\1>in_proj_"),
        ("self_attn", "attn"),
        ("text_projection.weight", "text_projection"),
    ]
    return fuse({rewrite(n, rules): t.T if n == "text_projection.weight" else t for n, t in tensors.items()})


def original_mmdit(tensors: Tensors, layers: object) -> Tensors:
    assert isinstance(layers, int)
    rules = [
        ("^pos_embed.proj", "x_embedder.proj"),
        ("^pos_embed.", ""),
        ("time_text_embed.timestep_embedder", "t_embedder"),
        ("time_text_embed.text_embedder", "y_embedder"),
        ("linear_1", "mlp.0"),
        ("linear_2", "mlp.2"),
        ("^norm_out.linear", "final_layer.adaLN_modulation.1"),
        ("^proj_out", "final_layer.linear"),
        (r"transformer_blocks.(\d+).(?=.*(context|add))", r"joint_blocks.\1.context_block."),
        (r"transformer_blocks.(\d+).", r"joint_blocks.\1.x_block."),
        ("norm1(_context)?.linear", "adaLN_modulation.1"),
        ("ff(_context)?.net.0.proj", "mlp.fc1"),
        ("ff(_context)?.net.2", "mlp.fc2"),
        ("to_out.0|to_add_out", "proj"),
        ("(?:to|add)_([qkv])(_proj)?", r"<\1>qkv"),
        ("norm_(added_)?([qk])", r"ln_\2"),
    ]
    # In these two, diffusers has the scale first and the original the shift.
    swapped = ("norm_out.linear", f"transformer_blocks.{layers - 1}.norm1_context")
    return fuse(
        {rewrite(n, rules): torch.cat(t.chunk(2)[::-1]) if n.startswith(swapped) else t for n, t in tensors.items()}
    )


def whole_vocabulary(tensors: Tensors) -> Tensors:
    """Gives a shortened embedding CLIP's rows: the same first tokens, zeros, then the start and end tokens."""
    name = "text_model.embeddings.token_embedding.weight"
    rows = tensors[name]
    gap = rows.new_zeros(CLIP_VOCABULARY - len(rows), rows.shape[1])
    return {**tensors, name: torch.cat([rows[:-2], gap, rows[-2:]])}


def single_file(architecture: Architecture, weights: dict[str, Tensors]) -> Tensors:
    first = whole_vocabulary(weights["text_encoder"])
    if architecture.family == "sd3":
        del first["text_projection.weight"]
        layers = architecture.networks["transformer"]["num_layers"]
        parts = {
            "text_encoders.clip_l.transformer.": first,
            "text_encoders.clip_g.transformer.": whole_vocabulary(weights["text_encoder_2"]),
            "model.diffusion_model.": original_mmdit(weights["transformer"], layers),
        }
    else:
        rules = unet_rules(architecture.networks["unet"])
        parts = {"model.diffusion_model.": {rewrite(name, rules): t for name, t in weights["unet"].items()}}
    if architecture.family == "sd1":
        parts["cond_stage_model.transformer."] = first
    if architecture.family == "sd2":
        # The file has one more layer than the model uses.
        unused = f".layers.{architecture.networks['text_encoder']['num_hidden_layers']}."
        extra = {name.replace(".layers.0.", unused): t.clone() for name, t in first.items() if ".layers.0." in name}
        parts["cond_stage_model.model."] = open_clip(first | extra)
    if architecture.family == "sdxl":
        parts["conditioner.embedders.0.transformer."] = first
        parts["conditioner.embedders.1.model."] = open_clip(whole_vocabulary(weights["text_encoder_2"]))
    parts["first_stage_model."] = original_vae(weights["vae"])
    return {prefix + name: t.contiguous() for prefix, tensors in parts.items() for name, t in tensors.items()}
