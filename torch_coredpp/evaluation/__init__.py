"""How far a sampler is from the true k-DPP: diagnostics, the paper's bounds, rivals and plots."""

from ..support.randomness import Estimate
from .bounds import Bounds, paper_bounds
from .curation import coverage, similarities
from .epochs import EpochReport, epoch_report
from .plots import plot_cores, plot_images, plot_part
from .report import Report, report
from .variation import exact_kdpp, log_determinants, total_variation

__all__ = [
    "Bounds",
    "EpochReport",
    "Estimate",
    "Report",
    "coverage",
    "epoch_report",
    "exact_kdpp",
    "log_determinants",
    "paper_bounds",
    "plot_cores",
    "plot_images",
    "plot_part",
    "report",
    "similarities",
    "total_variation",
]
