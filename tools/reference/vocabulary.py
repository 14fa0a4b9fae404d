"""Writes CLIP's vocabulary, whole or shortened, as the tokenizer folders of SD 1 and SD 2 are published."""

import gzip
import json
from pathlib import Path

from .files import FIXTURES, write_json

START, END = "<|startoftext|>", "<|endoftext|>"


def write_tokenizer(folder: Path, pad_token: str = END, merge_count: int | None = None) -> int:
    """Returns the size of the vocabulary."""
    header, *merges = gzip.decompress((FIXTURES / "clip-vocabulary/merges.txt.gz").read_bytes()).decode().splitlines()
    merges = merges[:merge_count]
    # One symbol per byte: 188 bytes print as themselves, and the other 68 are moved up to U+0100.
    symbols = [chr(code) for code in (*range(33, 127), *range(161, 173), *range(174, 256 + 68))]
    tokens = [*symbols, *(f"{symbol}</w>" for symbol in symbols), *(m.replace(" ", "") for m in merges), START, END]

    def token(content: str) -> dict[str, object]:
        return {"content": content, "lstrip": False, "normalized": True, "rstrip": False, "single_word": False}

    special = {"bos_token": token(START), "eos_token": token(END), "unk_token": token(END)}
    typed = {name: {"__type": "AddedToken", **value} for name, value in special.items()}
    settings = {**typed, "pad_token": END, "model_max_length": 77, "tokenizer_class": "CLIPTokenizer"}
    write_json(folder / "tokenizer_config.json", settings)
    write_json(folder / "special_tokens_map.json", {**special, "pad_token": pad_token})
    (folder / "vocab.json").write_text(json.dumps({text: index for index, text in enumerate(tokens)}))
    (folder / "merges.txt").write_text("\n".join([header, *merges, ""]), encoding="utf-8")
    return len(tokens)
