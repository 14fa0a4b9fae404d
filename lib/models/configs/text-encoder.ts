// The options of CLIPTextModel. Other keys are transformers' generic ones, which the encoder never reads.
import { z } from 'zod'
import { extent, layerCount, only } from './options.ts'

export const textEncoderConfig = z.object({
  model_type: only('clip_text_model'),
  vocab_size: extent.default(49408),
  hidden_size: extent.default(512),
  intermediate_size: extent.default(2048),
  num_hidden_layers: layerCount.default(12),
  num_attention_heads: extent.default(8),
  max_position_embeddings: extent.min(3).default(77),
  hidden_act: z.enum(['quick_gelu', 'gelu']).default('quick_gelu'),
  layer_norm_eps: z.number().positive().default(1e-5),
  use_attention_mask: only(false),
  quantization_config: only(null),
})

export type TextEncoderConfig = z.output<typeof textEncoderConfig>
