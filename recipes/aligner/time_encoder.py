"""Time `tensorsg align --model` with an encoder against that encoder's forward passes alone.

    python -m recipes.aligner.time_encoder MODEL BITEXT

Each is a whole process with one thread. The forward passes load only the layers that the model
uses, read each distinct sentence once, and are batched by length.
"""

import os
import subprocess
import sys

import click

from tensorsg.data.corpus import read_bitext
from tensorsg.data.saved import load_model

FORWARD = """
import sys, torch, transformers
name, layers = sys.argv[1], int(sys.argv[2])
tokenizer = transformers.AutoTokenizer.from_pretrained(name)
model = transformers.AutoModel.from_pretrained(name, num_hidden_layers=layers)
rows = sorted(tokenizer(sys.stdin.read().split("\\n"), truncation=True)["input_ids"], key=len)
with torch.inference_mode():
    for k in range(0, len(rows), 32):
        model(**tokenizer.pad({"input_ids": rows[k : k + 32]}, return_tensors="pt"))
"""


def seconds(*arguments: str, text: str = "") -> float:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
    before = sum(os.times()[2:4])
    command = [sys.executable, *arguments]
    subprocess.run(command, input=text.encode(), env=environment, capture_output=True, check=True)
    return sum(os.times()[2:4]) - before


@click.command(help=__doc__)
@click.argument("model")
@click.argument("path")
def main(model: str, path: str) -> None:
    encoder, bitext = load_model(model, "aligner", 2)[0]["encoder"], read_bitext(path)
    sides = bitext.source, bitext.target
    text = "\n".join({" ".join(x.sentence(k)): None for x in sides for k in range(len(bitext))})
    forward = seconds("-c", FORWARD, encoder["name"], str(encoder["layer"]), text=text)
    whole = seconds("-m", "tensorsg", "align", path, "--model", model, "--accelerator=cpu")
    print(f"CPU seconds: forward passes {forward:.1f}, align {whole:.1f} ({whole / forward:.2f} x)")


if __name__ == "__main__":
    main()
