"""Captions as people type them, and a CLIP tokenizer whose vocabulary covers them."""

import json
import random
import string
from pathlib import Path

from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from transformers import CLIPTokenizer

MAX_TOKENS = 32
ARTICLES = ["a", "a", "an", "the", "one", "some", "a picture of a", "a drawing of the", "an image of a", "draw me a"]
BEFORE = [
    "16-bit",
    "8-bit",
    "32-bit",
    "pixel art",
    "retro",
    "cute",
    "tiny",
    "small",
    "big",
    "flat",
    "cartoon",
    "simple",
]
AFTER = ["sprite", "icon", "emoji", "sticker", "game asset", "item", "illustration", "pixel art", "logo", "for my app"]
STYLES = ["pixel art style", "pixel art", "flat style", "high quality", "centered", "plain background", "16-bit", "4k"]


def words_of(names: list[str]) -> list[str]:
    """The words that select a picture."""
    fillers = {"and", "with", "without", "of", "in", "on", "off", "up", "o", "t", "e", "x", "8", "flat", "high"}
    words = {word for name in names for word in name.split()} - fillers
    return sorted(words | {f"{name.split()[-1]}s" for name in names if not name.endswith("s")})


def train_tokenizer(names: list[str], folder: Path) -> CLIPTokenizer:
    """Byte-level BPE in CLIP's format, merged until every word of the captions is one token."""
    blank = CLIPTokenizer().backend_tokenizer
    tokenizer = Tokenizer(models.BPE(end_of_word_suffix="</w>"))
    tokenizer.pre_tokenizer = blank.pre_tokenizer
    trainer = trainers.BpeTrainer(vocab_size=10_000, end_of_word_suffix="</w>", show_progress=False)
    tokenizer.train_from_iterator([*names, *words_of(names), *ARTICLES, *BEFORE, *AFTER, *STYLES], trainer)
    merges = [(left, right) for left, right in json.loads(tokenizer.to_str())["model"]["merges"]]
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokens = [*alphabet, *(f"{byte}</w>" for byte in alphabet), *(left + right for left, right in merges)]
    vocab = {token: i for i, token in enumerate(dict.fromkeys([*tokens, "<|startoftext|>", "<|endoftext|>"]))}
    folder.mkdir(parents=True, exist_ok=True)
    CLIPTokenizer(vocab=vocab, merges=merges, model_max_length=MAX_TOKENS).save_pretrained(folder)
    return CLIPTokenizer.from_pretrained(folder)


class Captions:
    """Draws a caption for a thing: its name, often among words that say nothing about the picture."""

    def __init__(self, names: list[str], seed: int) -> None:
        self.names = names
        self.random = random.Random(seed)
        self.content_words = set(words_of(names))

    def nonsense(self) -> str:
        letters = self.random.choice([string.ascii_lowercase, "aeiourstnlcdgh"])
        return "".join(self.random.choices(letters, k=self.random.randint(2, 7)))

    def subject(self, name: str) -> str:
        roll = self.random.random()
        if roll < 0.12:
            # "apple" draws either apple, but "cat" stays the cat and never the cat face.
            words = [word for word in name.split() if word in self.content_words and word not in self.names]
            return self.random.choice(words) if words else name
        if roll < 0.17 and not name.endswith("s") and f"{name}s" not in self.names:
            return f"{name}s"
        return name.replace(" ", "-") if roll < 0.22 else name

    def decorate(self, subject: str) -> str:
        def maybe(chance: float, choices: list[str]) -> str:
            if self.random.random() >= chance:
                return ""
            return self.nonsense() if self.random.random() < 0.25 else self.random.choice(choices)

        if self.random.random() < 0.25:
            return subject
        parts = [maybe(0.4, ARTICLES), maybe(0.35, BEFORE), subject, maybe(0.35, AFTER)]
        styles = [style for style in (maybe(0.35, STYLES), maybe(0.15, STYLES)) if style]
        return ", ".join([" ".join(part for part in parts if part), *styles]) + self.random.choice(
            ["", "", "", ".", "!"]
        )

    def draw(self, thing: int) -> str:
        return self.decorate(self.subject(self.names[thing]))

    def blank(self) -> str:
        """A caption that names nothing, which trains the unconditional half of guidance."""
        return "" if self.random.random() < 0.6 else self.decorate(self.nonsense())
