"""Stage two: the text encoder and the UNet, trained together to predict v."""

import torch
from diffusers import DDPMScheduler, UNet2DConditionModel
from torch import Tensor, nn
from torch.nn import functional
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer

from .captions import MAX_TOKENS, Captions
from .fitting import fit

# Linear betas end at almost pure noise. Stable Diffusion's would leak the background colour into training.
NOISE = {"beta_schedule": "linear", "beta_start": 0.0001, "beta_end": 0.02, "prediction_type": "v_prediction"}
TEXT_WIDTH = 128
TIME_WIDTH = 256
BATCH = 128
BLANK_CAPTIONS = 6


def build_networks(tokenizer: CLIPTokenizer) -> tuple[CLIPTextModel, UNet2DConditionModel]:
    text = CLIPTextConfig(
        vocab_size=len(tokenizer),
        hidden_size=TEXT_WIDTH,
        intermediate_size=2 * TEXT_WIDTH,
        num_hidden_layers=1,
        num_attention_heads=4,
        max_position_embeddings=MAX_TOKENS,
        bos_token_id=tokenizer.bos_token_id,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    # Most weights sit at the low resolutions, where they remember as much and cost the least.
    unet = UNet2DConditionModel(
        sample_size=8,
        in_channels=16,
        out_channels=16,
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
        block_out_channels=(64, 128, 176),
        layers_per_block=1,
        norm_num_groups=8,
        attention_head_dim=4,
        cross_attention_dim=TEXT_WIDTH,
        use_linear_projection=True,
        time_embedding_dim=TIME_WIDTH,
        addition_embed_type="text",
        addition_embed_type_num_heads=4,
        resnet_time_scale_shift="scale_shift",
    )
    return CLIPTextModel(text), unet


def train_denoiser(
    latents: Tensor, names: list[str], tokenizer: CLIPTokenizer, minutes: float
) -> tuple[CLIPTextModel, UNet2DConditionModel]:
    text_encoder, unet = build_networks(tokenizer)
    unet.to(memory_format=torch.channels_last)
    # Naming the thing from the pooled text teaches the text encoder far sooner than denoising does.
    classifier = nn.Linear(TIME_WIDTH, len(names))
    captions = Captions(names, seed=0)
    scheduler = DDPMScheduler(**NOISE)

    def read_captions(things: Tensor) -> tuple[Tensor, Tensor]:
        texts = [captions.blank() if i < BLANK_CAPTIONS else captions.draw(int(t)) for i, t in enumerate(things)]
        ids = tokenizer(texts, padding="max_length", truncation=True, return_tensors="pt").input_ids
        states = text_encoder(ids).last_hidden_state
        guesses = classifier(unet.add_embedding(states[BLANK_CAPTIONS:])).float()
        return states, functional.cross_entropy(guesses, things[BLANK_CAPTIONS:])

    def denoising_loss() -> Tensor:
        indices = torch.randint(len(latents), (BATCH,))
        states, naming_loss = read_captions(indices // (len(latents) // len(names)))
        clean, noise = latents[indices], torch.randn(BATCH, *latents.shape[1:])
        timesteps = (1000 * torch.rand(BATCH) ** 0.8).long().clamp(max=999)
        noisy = scheduler.add_noise(clean, noise, timesteps).contiguous(memory_format=torch.channels_last)
        predicted = unet(noisy, timesteps, states).sample.float()
        return functional.mse_loss(predicted, scheduler.get_velocity(clean, noise, timesteps)) + 0.02 * naming_loss

    reader = nn.ModuleList([text_encoder, unet.add_embedding, classifier])
    fit("text", reader, lambda: read_captions(torch.randint(len(names), (BATCH,)))[1], minutes * 0.03, rate=2e-3)
    fit("denoiser", nn.ModuleList([text_encoder, unet, classifier]), denoising_loss, minutes * 0.97, rate=2.5e-3)
    return text_encoder.eval(), unet.to(memory_format=torch.contiguous_format).eval()
