"""Corrected draws against the exact k-DPP, on images, text and GENES."""

from pathlib import Path

from scipy.stats import ks_2samp

from examples import datasets, texts
from examples.tables import print_table
from torch_coredpp.evaluation import total_variation

from . import genes
from .accuracy import Truth, generator
from .defaults import load


def measure(name: str, truth: Truth) -> list[str]:
    dpp, exact, draws = truth.fit(None, seed=0), truth.exact, truth.draws
    true = dpp.corrected(truth.embeddings)
    ours = true.sample(draws, generator=generator(1))
    reference = truth.log_dets(exact.sample(draws, generator=generator(2)))
    probs = exact.inclusion_probs()
    counts = ours.flatten().bincount(minlength=len(probs))
    spread = ((counts - draws * probs).square() / (draws * probs * (1 - probs))).mean()
    return [
        name,
        f"{total_variation(dpp, exact, draws=draws, seed=3).value:.2f}",
        str(true.total_variation),
        str(total_variation(true, exact, draws=draws, seed=3)),
        f"{ks_2samp(truth.log_dets(ours), reference).pvalue:.2f}",
        f"{spread:.2f}",
        f"{true.log_normalizer() - exact.log_normalizer():+.3f} ± {true.log_prob_error:.3f}",
        f"{true.acceptance:.0%}",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = datasets.parser(__doc__)
    parser.add_argument("--genes", type=Path, help=genes.HELP)
    options = parser.parse_args(arguments)
    count, k, draws = (100, 6, 20) if options.quick else (3000, 64, 2000)
    data = load(options) | {"Reuters R52": texts.labelled(options, "Reuters R52")[0]}
    print_table(
        f"N={count}, k={k}, {draws} draws",
        [
            "Data",
            "Plain",
            "Stated",
            "Measured",
            "Log determinants, p",
            "Inclusion, χ²",
            "Error of log Z",
            "Accepted",
        ],
        (measure(name, Truth(rows[:count], k, draws)) for name, rows in data.items()),
    )


if __name__ == "__main__":
    main()
