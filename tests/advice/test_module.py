import torch
from torch.autograd import grad

from torch_coredpp import CoreDPP, DiverseTopK, diversity_loss

from ..oracles import points, rng
from .memory import within
from .table import advice, each_row_of, follow

ROWS = points(600, 5)
SHUFFLED = ROWS[torch.randperm(600, generator=rng())]


def fitted(k=3):
    return CoreDPP(k, seed=0).fit(ROWS)


def gradient(dpp):
    return torch.func.grad(lambda rows: dpp(rows).log_prob)(ROWS)


def among_candidates(rows_of, draws=()):
    dpp = fitted()
    among = dpp.candidates()
    return dpp(rows_of(among), sample_shape=draws, among=among)


def refined_within(megabytes, k, **options):
    dpp = fitted(k)
    return within(megabytes, lambda: dpp.sample(embeddings=ROWS, **options))()


def penalised(loss_of, detaches=False):
    """The gradient of a loss with a penalty on its own gradient."""
    rows = ROWS.clone().requires_grad_()
    loss = loss_of(rows)
    (slope,) = grad(loss, rows, create_graph=True)
    slope = slope.detach() if detaches else slope
    return grad(loss + slope.square().sum(), rows)


@each_row_of(
    advice(
        lambda: gradient(CoreDPP(3)),
        "Call fit(embeddings) before the transform",
        lambda: gradient(fitted()),
    ),
    advice(
        lambda: fitted()(ROWS[:99]),
        "Pass the same items in the same order, or call rebuild(embeddings)",
        lambda: fitted()(ROWS),
        lambda: fitted().rebuild(ROWS[:99])(ROWS[:99]),
    ),
    advice(
        lambda: fitted()(SHUFFLED),
        "or call rebuild(embeddings) first. To pick from each new batch, use DiverseTopK",
        lambda: fitted()(ROWS),
        lambda: fitted().rebuild(SHUFFLED)(SHUFFLED),
        lambda: DiverseTopK(3)(SHUFFLED),
    ),
    advice(
        lambda: among_candidates(lambda _: ROWS),
        "Pass the rows of those items alone",
        lambda: among_candidates(lambda among: ROWS[among]),
    ),
    advice(
        within(10, lambda: fitted()(ROWS, sample_shape=2000)),
        "Draw fewer, or pass among=",
        within(10, lambda: fitted()(ROWS, sample_shape=200)),
        within(10, lambda: among_candidates(lambda among: ROWS[among], 2000)),
    ),
    advice(
        lambda: refined_within(0.3, 50, refine=1),
        "Lower k, or leave refine out",
        lambda: refined_within(0.3, 3, refine=1),
        lambda: refined_within(0.3, 50),
    ),
    advice(
        lambda: penalised(lambda rows: fitted()(rows).log_prob),
        "Detach the first gradient, or use diversity_loss",
        lambda: penalised(lambda rows: fitted()(rows).log_prob, detaches=True),
        lambda: penalised(lambda rows: diversity_loss(rows[:9])),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
