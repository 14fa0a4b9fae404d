"""Stage one: a tiny autoencoder from 64x64 pictures to 8x8x16 latents."""

import torch
from diffusers import AutoencoderTiny
from torch import Tensor
from torch.nn import functional

from .fitting import fit
from .pictures import Pictures


@torch.no_grad()
def encode_all(vae: AutoencoderTiny, pictures: Pictures) -> Tensor:
    with torch.autocast("cpu", dtype=torch.bfloat16):
        batches = [vae.encoder(pictures.take(indices)) for indices in torch.split(torch.arange(len(pictures)), 64)]
    return torch.cat(batches).float()


def train_autoencoder(pictures: Pictures, minutes: float) -> AutoencoderTiny:
    vae = AutoencoderTiny(
        latent_channels=16,
        encoder_block_out_channels=(32,) * 4,
        decoder_block_out_channels=(48,) * 4,
        num_encoder_blocks=(0, 0, 1, 2),
        num_decoder_blocks=(3, 2, 1, 0),
    ).to(memory_format=torch.channels_last)

    def loss_of_batch() -> Tensor:
        target = pictures.take(torch.randint(len(pictures), (16,))).contiguous(memory_format=torch.channels_last)
        latents: Tensor = vae.encoder(target).float()
        # Noise teaches the decoder to forgive the denoiser's errors; the penalty stops latents from outgrowing it.
        decoded: Tensor = vae.decoder(latents + 0.12 * torch.randn_like(latents)).float()
        error = functional.l1_loss(decoded, target) + functional.mse_loss(decoded, target)
        return error + 0.01 * latents.square().mean()

    fit("autoencoder", vae, loss_of_batch, minutes, rate=3e-3)
    return vae.to(memory_format=torch.contiguous_format).eval()
