"""The configs of the published models, and the name and shape of every tensor that diffusers gives them."""

import gzip
import json

from .architectures import PUBLISHED
from .files import FIXTURES
from .folders import Tensors, empty_weights, model_index, with_defaults
from .single_files import single_file


def shapes(tensors: Tensors) -> dict[str, list[int]]:
    return {name: list(tensor.shape) for name, tensor in tensors.items()}


def write_shapes() -> None:
    models = {}
    for name, architecture in PUBLISHED.items():
        weights = {part: empty_weights(config) for part, config in architecture.networks.items()}
        print(name, {part: sum(t.numel() for t in tensors.values()) for part, tensors in weights.items()})
        models[name] = {
            "family": architecture.family,
            "index": model_index(architecture),
            "scheduler": architecture.scheduler,
            "configs": {part: with_defaults(config) for part, config in architecture.networks.items()},
            "tensors": {part: shapes(tensors) for part, tensors in weights.items()},
            "singleFile": shapes(single_file(architecture, weights)),
        }
    text = json.dumps(models, sort_keys=True)
    (FIXTURES / "published-shapes.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
