"""The code in the README and the docs, and small stand-ins for what that code downloads."""

import ast
import re
import string
import struct

from .processes import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SENTENCE_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


def code_of(name):
    blocks = re.findall(r"```python\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)
    return "\n".join(blocks).replace("path/to/clone", ROOT.as_posix())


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
    """Some MNIST digits, in the files where torchvision looks for Fashion-MNIST."""
    from examples.datasets import mnist

    images, labels = mnist()
    tables = {"images-idx3": (255 * images[:128]).byte(), "labels-idx1": labels[:128].byte()}
    folder = root / "FashionMNIST" / "raw"
    folder.mkdir(parents=True)
    for name, values in tables.items():
        header = struct.pack(f">{1 + values.ndim}i", 0x800 + values.ndim, *values.shape)
        for stem in ("train", "t10k"):
            (folder / f"{stem}-{name}-ubyte").write_bytes(header + values.numpy().tobytes())
