"""transformers' token ids for a varied corpus, with CLIP's real vocabulary and the padding of SD 1 and SD 2."""

import random
import tempfile
from pathlib import Path

from transformers import CLIPTokenizer

from .files import FIXTURES, write_rows
from .vocabulary import END, write_tokenizer

TEXTS = [
    "",
    " \t\r\n ",
    "a photo of an astronaut riding a horse on mars",
    "MASTERPIECE, Best Quality,8k,  ultra-detailed, 35mm f/1.8, ISO 3200",
    "it's, they're, I'VE, we'll, he'd, don't, I'm, rock 'n' roll, o'clock, it’s",
    "wow! amazing!!! really?! ...",
    "🍎 👩‍👩‍👧‍👦 🇯🇵 👍🏽 ❤️ red🔥apple",
    "桜の木の下で眠る猫、アニメ風。ｶﾀｶﾅ　ＡＢＣ",
    "一只红苹果 빨간 사과 แอปเปิ้ลแดง लाल सेब تفاحة حمراء תפוח",
    "ΟΔΥΣΣΕΥΣ οδός İstanbul STRAẞE Красное Яблоко ǅ",
    "café cafe\u0301 naïve ﬁsh Å ½ ² Ⅷ ٣",
    "line one\nline two\r\n\ttabbed\0nul\x1b[0m\x7f\x1c",
    "no\u00a0break\u2028line\u0085next\ufeffmark\u200bzero\u00adsoft",
    "<|startoftext|>inside<|endoftext|> after <|ENDOFTEXT|> <|",
    "&amp; <b>bold</b> https://example.com/a?b=c#d C:\\path __proto__ constructor toString",
    "pneumonoultramicroscopicsilicovolcanoconiosis " + "a" * 301 + " " + "ha" * 99,
]


def write_tokens() -> None:
    generator = random.Random(0)
    alphabet = sorted(set("".join(TEXTS))) + list(" 'aeinrst") * 12
    texts = [*TEXTS, *("".join(generator.choices(alphabet, k=24)) for _ in range(150))]
    rows: list[dict[str, object]] = [{"text": text} for text in texts]
    for family, pad_token in (("sd1", END), ("sd2", "!")):
        with tempfile.TemporaryDirectory() as folder:
            write_tokenizer(Path(folder), pad_token)
            tokenizer = CLIPTokenizer.from_pretrained(folder)
        assert tokenizer.pad_token == pad_token
        for row in rows:
            row[family] = tokenizer.encode(row["text"], add_special_tokens=False)
    write_rows(FIXTURES / "tokens.json", rows)
