"""Whole models as the configs of their networks: the published sizes, and small ones of the same build."""

from dataclasses import dataclass, replace

import torch
import transformers

from .random_model import Config, build
from .recipes import SD1_SCHEDULER, SD2_SCHEDULER, SD15, SD_BETAS, TINY, kl_autoencoder, text_encoder, unet

CLIP_VOCABULARY = 49408
SHORT_MERGES = 1000
SHORT_VOCABULARY = 512 + SHORT_MERGES + 2


@dataclass(frozen=True)
class Architecture:
    family: str
    # By subfolder.
    networks: dict[str, Config]
    scheduler: Config


def construct(config: Config) -> torch.nn.Module:
    if "_class_name" in config:
        return build(config)
    names = config["architectures"]
    assert isinstance(names, list)
    model_class = getattr(transformers, names[0])
    network: torch.nn.Module = model_class(model_class.config_class.from_dict(dict(config)))
    return network


def published_names(config: Config, network: torch.nn.Module) -> dict[str, torch.Tensor]:
    """transformers 5 drops a prefix that the published files have, and lists T5's shared embedding twice."""
    prefix = "text_model." if config.get("architectures") == ["CLIPTextModel"] else ""
    return {prefix + key: value for key, value in network.state_dict().items() if key != "encoder.embed_tokens.weight"}


def clip(options: Config, vocabulary: int = CLIP_VOCABULARY, *, projected: bool = False) -> Config:
    return {
        "architectures": ["CLIPTextModelWithProjection" if projected else "CLIPTextModel"],
        "model_type": "clip_text_model",
        "vocab_size": vocabulary,
        "bos_token_id": vocabulary - 2,
        "eos_token_id": vocabulary - 1,
        "projection_dim": options["hidden_size"],
        **options,
    }


def t5(width: int, layers: int, heads: int, head_width: int, hidden: int, vocabulary: int) -> Config:
    return {
        "architectures": ["T5EncoderModel"],
        "model_type": "t5",
        "feed_forward_proj": "gated-gelu",
        "d_model": width,
        "num_layers": layers,
        "num_heads": heads,
        "d_kv": head_width,
        "d_ff": hidden,
        "vocab_size": vocabulary,
    }


def xl_unet(channels: list[int], heads: list[int], depths: list[int], text: int, pooled: int, sizes: int) -> Config:
    return unet(
        channels,
        [False, True, True],
        attention_head_dim=heads,
        transformer_layers_per_block=depths,
        cross_attention_dim=text,
        use_linear_projection=True,
        addition_embed_type="text_time",
        addition_time_embed_dim=sizes,
        projection_class_embeddings_input_dim=pooled + 6 * sizes,
    )


def mmdit(layers: int, heads: int, head_width: int, positions: int, dual: int, text: int, pooled: int) -> Config:
    return {
        "_class_name": "SD3Transformer2DModel",
        "sample_size": 128,
        "num_layers": layers,
        "num_attention_heads": heads,
        "attention_head_dim": head_width,
        "caption_projection_dim": heads * head_width,
        "joint_attention_dim": text,
        "pooled_projection_dim": pooled,
        "pos_embed_max_size": positions,
        "dual_attention_layers": list(range(dual)),
        "qk_norm": "rms_norm",
    }


XL_SCHEDULER: Config = {
    "_class_name": "EulerDiscreteScheduler",
    **SD_BETAS,
    "steps_offset": 1,
    "timestep_spacing": "leading",
    "set_alpha_to_one": False,
    "clip_sample": False,
}
FLOW_SCHEDULER: Config = {"_class_name": "FlowMatchEulerDiscreteScheduler", "shift": 3.0}
XL_LATENTS: Config = {"scaling_factor": 0.13025}
SD3_LATENTS: Config = {
    "latent_channels": 16,
    "scaling_factor": 1.5305,
    "shift_factor": 0.0609,
    "use_quant_conv": False,
    "use_post_quant_conv": False,
}
CLIP_G = clip(text_encoder(1280, 32, 20, "gelu"), projected=True)
SD3_PARTS = {
    "text_encoder": clip(SD15.text_encoder, projected=True),
    "text_encoder_2": CLIP_G,
    "text_encoder_3": t5(4096, 24, 64, 64, 10240, 32128),
    "vae": {**SD15.vae, **SD3_LATENTS},
}
SD21_UNET: Config = {
    **SD15.unet,
    "sample_size": 96,
    "attention_head_dim": [5, 10, 20, 20],
    "cross_attention_dim": 1024,
    "use_linear_projection": True,
    "upcast_attention": True,
}

PUBLISHED = {
    "sd-1.5": Architecture(
        "sd1", {"text_encoder": clip(SD15.text_encoder), "unet": SD15.unet, "vae": SD15.vae}, SD1_SCHEDULER
    ),
    "sd-2.1": Architecture(
        "sd2",
        {"text_encoder": clip(text_encoder(1024, 23, 16, "gelu")), "unet": SD21_UNET, "vae": SD15.vae},
        SD2_SCHEDULER,
    ),
    "sdxl": Architecture(
        "sdxl",
        {
            "text_encoder": clip(SD15.text_encoder),
            "text_encoder_2": CLIP_G,
            "unet": {**xl_unet([320, 640, 1280], [5, 10, 20], [1, 2, 10], 2048, 1280, 256), "sample_size": 128},
            "vae": {**SD15.vae, **XL_LATENTS},
        },
        XL_SCHEDULER,
    ),
    "sd-3.5-medium": Architecture(
        "sd3", {**SD3_PARTS, "transformer": mmdit(24, 24, 64, 384, 13, 4096, 2048)}, FLOW_SCHEDULER
    ),
    "sd-3.5-large": Architecture(
        "sd3", {**SD3_PARTS, "transformer": mmdit(38, 38, 64, 192, 0, 4096, 2048)}, FLOW_SCHEDULER
    ),
}

# A single file does not record heads or norm groups, so these have the ones that the engine infers from their widths.
SMALL_L = text_encoder(8, 3, 1, "quick_gelu")
SMALL_G = clip(text_encoder(16, 3, 1, "gelu"), SHORT_VOCABULARY, projected=True)
SMALL_VAE = kl_autoencoder([8, 8, 16, 16], 1, 8)
SMALL_SD1 = Architecture(
    "sd1",
    {
        "text_encoder": clip(text_encoder(16, 2, 1, "quick_gelu"), SHORT_VOCABULARY),
        "unet": {**TINY["tiny-sd1"].unet, "attention_head_dim": 8, "norm_num_groups": 8},
        "vae": SMALL_VAE,
    },
    SD1_SCHEDULER,
)
SMALL = {
    "tiny-sd1": SMALL_SD1,
    "tiny-sd2": replace(
        SMALL_SD1,
        family="sd2",
        networks={
            "text_encoder": clip(text_encoder(8, 2, 1, "gelu"), SHORT_VOCABULARY),
            "unet": unet(
                [16, 24],
                [True, False],
                cross_attention_dim=8,
                attention_head_dim=1,
                norm_num_groups=8,
                use_linear_projection=True,
            ),
            "vae": SMALL_VAE,
        },
        scheduler=SD2_SCHEDULER,
    ),
    "tiny-sdxl": Architecture(
        "sdxl",
        {
            "text_encoder": clip(SMALL_L, SHORT_VOCABULARY),
            "text_encoder_2": SMALL_G,
            "unet": {**xl_unet([16, 16, 24], [1, 1, 1], [1, 1, 2], 24, 16, 8), "norm_num_groups": 8},
            "vae": {**SMALL_VAE, **XL_LATENTS},
        },
        XL_SCHEDULER,
    ),
    "tiny-sd3": Architecture(
        "sd3",
        {
            "text_encoder": clip(SMALL_L, SHORT_VOCABULARY, projected=True),
            "text_encoder_2": SMALL_G,
            "text_encoder_3": t5(32, 2, 3, 6, 48, 400),
            "transformer": {**mmdit(3, 3, 8, 32, 1, 32, 24), "sample_size": 8},
            "vae": {**SMALL_VAE, **SD3_LATENTS},
        },
        FLOW_SCHEDULER,
    ),
}
