"""Spoils a text at random, in the ways that editors, transfers and other programs do."""

import os
import random
import re

# A long run sets this, as in OPFD_FUZZ_ROUNDS=20000 pytest -k mutated.
ROUNDS = int(os.environ.get("OPFD_FUZZ_ROUNDS", "250"))
TOKENS = [
    *[
        "",
        "0",
        "-1",
        "1",
        "2",
        "3",
        "4",
        "0.5",
        "1e308",
        "-1e308",
        "1e-320",
        "1e-200",
        "1e15",
        "9" * 400,
        "999999999",
    ],
    *[
        "NaN",
        "Inf",
        "-Infinity",
        "null",
        "true",
        "[]",
        "{}",
        "[[1]]",
        '"x"',
        "x",
        "'",
        '"',
        "''",
        "Q",
        "²",
        "٣",
    ],
    *[
        ",",
        ";",
        "/",
        "%",
        "\n",
        "\t",
        "(",
        "[",
        "]",
        ":",
        "1:1e9",
        "...",
        "end",
        "\\",
        "@!",
        "25:61",
        "2024-02-30",
    ],
]
_WORD = re.compile(r"[\w.+-]+")


def mutated(text, rng: random.Random):
    for _ in range(rng.choice([1, 1, 2, 5])):
        words, lines = list(_WORD.finditer(text)), text.split("\n")
        at, other = rng.randrange(len(lines)), rng.randrange(len(lines))
        start = rng.randrange(len(text) + 1)
        match rng.randrange(12):
            case 0:
                text = text[:start] + text[start + rng.choice([1, 1, 9, len(text)]) :]
            case 1:
                text = text[:start] + rng.choice(TOKENS) * rng.choice([1, 1, 2000]) + text[start:]
            case 2:
                text = "\n".join(
                    [*lines[:at], *[lines[other]] * rng.randrange(3), *lines[at + rng.randrange(2) :]]
                )
            case kind if words:
                word = rng.choice(words)
                new = rng.choice(words)[0] if kind == 3 else rng.choice(TOKENS)
                text = text[: word.start()] + new + text[word.end() :]
    return text
