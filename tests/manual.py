"""The code in the README and the docs, and small stand-ins for what that code downloads.

A `text` block right after a `python` block shows what that code prints. To write those blocks
again, run `python -m tests.manual`, with the names of some pages or with none for all.
"""

import ast
import contextlib
import io
import os
import re
import string
import struct
import sys
import tempfile
from pathlib import Path

import torch

from .processes import ROOT, torchrun

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SENTENCE_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```)?", re.DOTALL)
END_OF_EXAMPLE = "End of an example."


def examples_in(name):
    return list(EXAMPLE.finditer(PAGES[name].read_text(encoding="utf-8")))


def code_of(name, after_each=""):
    code = "".join(f"{example['code']}{after_each}\n" for example in examples_in(name))
    return code.replace("path/to/clone", ROOT.as_posix())


def printed_by(name, folder):
    """Run a page in `folder`, and return what each of its examples prints."""
    mark = f"if os.environ.get('RANK', '0') == '0': print({END_OF_EXAMPLE!r}, flush=True)"
    code = f"import os, torch\ntorch.manual_seed(0)\n{code_of(name, mark)}"
    if SENTENCE_ENCODER in code:
        # A folder of the model's name is found before the hub is asked.
        write_sentence_encoder(folder / SENTENCE_ENCODER)
    if "FashionMNIST" in code:
        write_fashion_mnist(folder / "data")
    if "init_process_group" in code:
        # Gloo's threads must be idle when Python exits: see `leave_group`.
        code += "\nimport time\ntime.sleep(1)\n"
    script = folder / "page.py"
    script.write_text(code, "utf-8")
    if "init_process_group" in code:
        output = torchrun(2, script, cwd=folder, PYTHONPATH=str(ROOT))
    else:
        output = run_here(script)
    return output.split(f"{END_OF_EXAMPLE}\n")[:-1]


def run_here(script):
    """A process of its own would spend longer on its imports than most pages take."""
    code = compile(script.read_text("utf-8"), script, "exec")
    output = io.StringIO()
    folder = Path.cwd()
    has_fast_attention = torch.backends.mha.get_fastpath_enabled()
    os.chdir(script.parent)
    try:
        with contextlib.redirect_stdout(output):
            exec(code, {"__name__": "page"})
    finally:
        os.chdir(folder)
        torch.backends.mha.set_fastpath_enabled(has_fast_attention)
    return output.getvalue()


def refresh(name):
    """Write what the page's examples print now into its `text` blocks."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = printed_by(name, Path(folder))
    text = PAGES[name].read_text(encoding="utf-8")
    for example, output in reversed(list(zip(examples_in(name), outputs, strict=True))):
        if example["shown"] is not None:
            start, end = example.span("shown")
            text = text[:start] + output + text[end:]
    PAGES[name].write_text(text, encoding="utf-8")


def definitions_in(name):
    """A page's imports, classes and functions, so that a test can run the very recipe."""
    page = ast.parse(code_of(name))
    kinds = ast.Import | ast.ImportFrom | ast.ClassDef | ast.FunctionDef
    page.body = [statement for statement in page.body if isinstance(statement, kinds)]
    names = {"__name__": __name__}
    exec(compile(page, name, "exec"), names)
    return names


def write_sentence_encoder(folder):
    """A tiny BERT of single characters, with random weights."""
    import transformers

    letters = string.ascii_lowercase + string.digits
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{x}" for x in letters)]
    folder.mkdir(parents=True)
    (folder / "vocab.txt").write_text("\n".join(words))
    sizes = {"hidden_size": 12, "intermediate_size": 12, "num_hidden_layers": 1}
    config = transformers.BertConfig(vocab_size=len(words), num_attention_heads=2, **sizes)
    transformers.BertModel(config).save_pretrained(folder)
    return str(folder)


def write_fashion_mnist(root):
    """Some enlarged digits, in the files where torchvision looks for Fashion-MNIST."""
    from examples.datasets import digits

    images, labels = digits()
    images = torch.nn.functional.interpolate(images[:128, None], 28)[:, 0]
    tables = {"images-idx3": (255 * images).byte(), "labels-idx1": labels[:128].byte()}
    folder = root / "FashionMNIST" / "raw"
    folder.mkdir(parents=True)
    for name, values in tables.items():
        header = struct.pack(f">{1 + values.ndim}i", 0x800 + values.ndim, *values.shape)
        for stem in ("train", "t10k"):
            (folder / f"{stem}-{name}-ubyte").write_bytes(header + values.numpy().tobytes())


if __name__ == "__main__":
    for page in sys.argv[1:] or filter(examples_in, PAGES):
        refresh(page)
