"""The shapes of the random models: four small ones for the tests, and SD 1.5 at its real size."""

from dataclasses import replace

import torch

from .random_model import Config, Recipe

SD_BETAS: Config = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
SD1_SCHEDULER: Config = {
    "_class_name": "PNDMScheduler",
    **SD_BETAS,
    "num_train_timesteps": 1000,
    "set_alpha_to_one": False,
    "skip_prk_steps": True,
    "steps_offset": 1,
    "trained_betas": None,
    "clip_sample": False,
}
SD2_SCHEDULER: Config = {**SD1_SCHEDULER, "_class_name": "DDIMScheduler", "prediction_type": "v_prediction"}


def text_encoder(width: int, layers: int, heads: int, activation: str) -> Config:
    return {
        "hidden_size": width,
        "intermediate_size": 4 * width,
        "num_hidden_layers": layers,
        "num_attention_heads": heads,
        "hidden_act": activation,
    }


def kl_autoencoder(channels: list[int], layers: int, groups: int) -> Config:
    return {
        "_class_name": "AutoencoderKL",
        "block_out_channels": channels,
        "down_block_types": ["DownEncoderBlock2D"] * len(channels),
        "up_block_types": ["UpDecoderBlock2D"] * len(channels),
        "layers_per_block": layers,
        "norm_num_groups": groups,
    }


def unet(channels: list[int], attends: list[bool], **options: object) -> Config:
    return {
        "_class_name": "UNet2DConditionModel",
        "sample_size": 8,
        "block_out_channels": channels,
        "down_block_types": ["CrossAttnDownBlock2D" if flag else "DownBlock2D" for flag in attends],
        "up_block_types": ["CrossAttnUpBlock2D" if flag else "UpBlock2D" for flag in reversed(attends)],
        **options,
    }


SD15 = Recipe(
    text_encoder=text_encoder(768, 12, 12, "quick_gelu"),
    unet=unet([320, 640, 1280, 1280], [True, True, True, False], sample_size=64, cross_attention_dim=768),
    vae=kl_autoencoder([128, 256, 512, 512], 2, 32),
    scheduler=SD1_SCHEDULER,
    old_layout=True,
)

TINY = {
    "tiny-sd1": replace(
        SD15,
        text_encoder=text_encoder(16, 2, 2, "quick_gelu"),
        unet=unet(
            [8, 16, 16, 16], [True, True, True, False], cross_attention_dim=16, attention_head_dim=2, norm_num_groups=2
        ),
        vae=kl_autoencoder([8, 8, 16, 16], 1, 4),
        merge_count=1000,
    ),
    "tiny-sd2": Recipe(
        text_encoder=text_encoder(24, 3, 3, "gelu"),
        unet=unet(
            [16, 24, 32],
            [True, True, False],
            cross_attention_dim=24,
            attention_head_dim=[2, 3, 4],
            layers_per_block=1,
            norm_num_groups=4,
            use_linear_projection=True,
            upcast_attention=True,
        ),
        vae=kl_autoencoder([4, 8, 8, 16], 2, 2),
        scheduler=SD2_SCHEDULER,
        dtype=torch.float16,
        pad_token="!",
        merge_count=1000,
    ),
    "tiny-sprite": Recipe(
        text_encoder=text_encoder(16, 1, 2, "quick_gelu"),
        unet=unet(
            [16, 24],
            [False, False],
            in_channels=16,
            out_channels=16,
            cross_attention_dim=16,
            attention_head_dim=2,
            layers_per_block=1,
            norm_num_groups=4,
            addition_embed_type="text",
            addition_embed_type_num_heads=4,
            resnet_time_scale_shift="scale_shift",
            time_embedding_dim=40,
        ),
        vae={
            "_class_name": "AutoencoderTiny",
            "latent_channels": 16,
            "encoder_block_out_channels": [4, 4, 4, 4],
            "decoder_block_out_channels": [16, 16, 16, 16],
            "num_encoder_blocks": [0, 0, 0, 0],
            "num_decoder_blocks": [2, 0, 1, 0],
            "scaling_factor": 1.5,
        },
        scheduler={**SD2_SCHEDULER, "timestep_spacing": "trailing", "rescale_betas_zero_snr": True},
        dtype=torch.bfloat16,
        merge_count=1000,
        tokenizer_json=True,
    ),
    "tiny-lcm": Recipe(
        text_encoder=text_encoder(16, 1, 1, "quick_gelu"),
        unet=unet(
            [8, 16],
            [False, True],
            cross_attention_dim=16,
            attention_head_dim=1,
            layers_per_block=[2, 1],
            transformer_layers_per_block=[1, 2],
            norm_num_groups=2,
            norm_eps=0.01,
            time_cond_proj_dim=12,
            flip_sin_to_cos=False,
            freq_shift=1,
        ),
        vae={
            **kl_autoencoder([8, 8, 8], 1, 2),
            "mid_block_add_attention": False,
            "use_post_quant_conv": False,
            "scaling_factor": 0.5,
        },
        scheduler={"_class_name": "LCMScheduler", **SD_BETAS, "steps_offset": 1},
        dtype=torch.float16,
        merge_count=1000,
    ),
}
