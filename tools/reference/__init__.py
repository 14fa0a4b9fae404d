"""Makes the outputs of diffusers, transformers and torch that the engine is tested against."""
