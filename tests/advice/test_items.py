import json

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from sklearn.decomposition import TruncatedSVD
from torch.nn.functional import normalize, one_hot, softplus
from torch.utils.data import DataLoader

from torch_coredpp import (
    DPP,
    KDPP,
    AdaptiveBatchSampler,
    CoreDPP,
    deduplicate,
    embed,
    nearest_picks,
    rerank,
    select,
)

from ..oracles import points
from .memory import within
from .table import advice, each_row_of, follow

ROWS = points(30, 4)
GRAM = ROWS @ ROWS.T
SCORES = ROWS[:, 0]
CLASSES = torch.arange(30) % 3
MASK = CLASSES == 2
TABLE = pd.DataFrame(ROWS.numpy(), columns=list("abcd"))
WITH_NAN = ROWS.index_fill(0, torch.tensor([7]), torch.nan)
WITH_ZEROS = normalize(points(30, 64)).index_fill(0, torch.tensor([7]), 0)
WIDE = scipy.sparse.csr_matrix((np.arange(1.0, 31), (range(30), range(30))), (30, 140_000))
SPARSE = torch.eye(600).to_sparse()


class Annotated:
    """Like an AnnData, each of whose rows is one too."""

    def __init__(self, rows):
        self.X = rows

    def __len__(self):
        return len(self.X)

    def __getitem__(self, index):
        return Annotated(self.X[index])


def picks(rows, **options):
    return select(rows, 3, method="farthest", **options).tolist()


def reads_as_rows(rows):
    return picks(rows) == picks(ROWS)


def fitted(**options):
    return CoreDPP(3, seed=0, **options).fit(ROWS)


def adaptive(labels):
    return AdaptiveBatchSampler(30, 5, labels=labels)


@each_row_of(
    advice(lambda: picks(ROWS[:0]), "Pass at least k rows", lambda: picks(ROWS[:3])),
    advice(
        lambda: picks(SCORES),
        "pass embeddings.reshape(-1, 1)",
        lambda: picks(SCORES.reshape(-1, 1)),
    ),
    advice(
        lambda: picks(torch.view_as_complex(ROWS.view(30, 2, 2))),
        "from torch.view_as_real",
        lambda: reads_as_rows(torch.view_as_real(torch.view_as_complex(ROWS.view(30, 2, 2)))),
    ),
    advice(
        lambda: picks(ROWS.numpy().astype(str)),
        "Encode them as numbers first, or parse any text",
        lambda: reads_as_rows(ROWS.numpy().astype(str).astype(float)),
    ),
    advice(
        lambda: picks([json.dumps(row) for row in ROWS.tolist()]),
        "Got text for embeddings. Encode them as numbers first, or parse any text",
        lambda: reads_as_rows([json.loads(json.dumps(row)) for row in ROWS.tolist()]),
    ),
    advice(
        lambda: picks(pd.Series(ROWS.tolist()).map(json.dumps)),
        "Parse vectors that were saved as strings, as json.loads does",
        lambda: reads_as_rows(pd.Series(ROWS.tolist()).map(json.dumps).map(json.loads)),
    ),
    advice(
        lambda: picks(DataLoader(ROWS, 8)),
        "torch_coredpp.embed(model, loader)",
        lambda: reads_as_rows(embed(torch.nn.Identity(), DataLoader(ROWS, 8), progress=False)),
    ),
    advice(
        lambda: picks(Annotated(ROWS)),
        "pass the array that it holds, such as .X",
        lambda: reads_as_rows(Annotated(ROWS).X),
    ),
    advice(
        lambda: picks(TABLE.assign(v=ROWS.tolist())),
        "pass that column alone: table['v']",
        lambda: reads_as_rows(TABLE.assign(v=ROWS.tolist())["v"]),
    ),
    advice(
        lambda: picks(TABLE.assign(text="a story")),
        "Pass the numeric columns only",
        lambda: reads_as_rows(TABLE.assign(text="a story").select_dtypes("number")),
    ),
    advice(
        lambda: picks(TABLE.assign(id=range(30))),
        "Drop it if it is an id, a time or a code, or standardise the columns",
        lambda: reads_as_rows(TABLE),
        lambda: picks(TABLE.assign(id=range(30)).apply(lambda column: column / column.std())),
    ),
    advice(
        lambda: picks(WIDE),
        "Drop rare columns, or reduce it with TruncatedSVD",
        lambda: picks(WIDE[:, WIDE.getnnz(0) > 0]),
        lambda: picks(TruncatedSVD(2, n_iter=1, random_state=0).fit_transform(WIDE)),
    ),
    advice(
        within(1, lambda: rerank(SPARSE, torch.ones(600), 3)),
        "Pass fewer items",
        within(1, lambda: rerank(SPARSE.index_select(0, torch.arange(30)), torch.ones(30), 3)),
    ),
    advice(
        lambda: fitted().sample(refine=1),
        "Pass embeddings=... with the rows that were fitted",
        lambda: fitted().sample(refine=1, embeddings=ROWS),
    ),
    advice(
        lambda: picks(GRAM, kernel="precomputed", against=GRAM[:2]),
        "Pass embeddings and another kernel",
        lambda: picks(ROWS, kernel="linear", against=ROWS[:2]),
    ),
    advice(
        lambda: deduplicate(TABLE, against=TABLE.rename(columns=str.upper)),
        "Give both the same names, or pass arrays",
        lambda: len(deduplicate(TABLE, against=TABLE).keep) == 0,
        lambda: len(deduplicate(TABLE.to_numpy(), against=TABLE.to_numpy()).keep) == 0,
    ),
    advice(
        lambda: nearest_picks(ROWS, [30]),
        "Use indices from 0 to 29",
        lambda: nearest_picks(ROWS, [0, 29]),
    ),
    advice(
        lambda: nearest_picks(ROWS, MASK.numpy()),
        "pass its indices: torch.as_tensor(mask).nonzero()[:, -1]",
        lambda: torch.equal(
            nearest_picks(ROWS, torch.as_tensor(MASK.numpy()).nonzero()[:, -1]),
            nearest_picks(ROWS, range(2, 30, 3)),
        ),
    ),
    advice(
        lambda: nearest_picks(ROWS, MASK.float()),
        "For a mask, pass its indices",
        lambda: len(nearest_picks(ROWS, MASK.float().nonzero()[:, -1]).unique()) == 10,
    ),
    advice(
        lambda: nearest_picks(ROWS, [3.0, 9.0]),
        "Convert it with torch.as_tensor(values).long()",
        lambda: int(nearest_picks(ROWS, torch.as_tensor([3.0, 9.0]).long())[9]) == 1,
    ),
    advice(
        lambda: nearest_picks(ROWS, SCORES.topk(3).values),
        "pass the integers that you mean, and no scores",
        lambda: nearest_picks(ROWS, SCORES.topk(3).indices),
    ),
    advice(
        lambda: fitted().log_prob(fitted().sample(5).T),
        "Put each subset's indices in the last dimension",
        lambda: fitted().log_prob(fitted().sample(5)),
    ),
    advice(
        lambda: picks(ROWS, given=ROWS[:2]),
        "Pass rows that you already have as against=",
        lambda: picks(ROWS, against=ROWS[:2]) == picks(ROWS, given=[0, 1]),
    ),
    advice(
        lambda: picks(ROWS, given=MASK[:9]),
        "Pass a mask of shape (30,), or indices",
        lambda: picks(ROWS, given=MASK) == picks(ROWS, given=range(2, 30, 3)),
    ),
    advice(
        lambda: fitted(init=CLASSES.view(3, 10)),
        "Pass 'kmeans++', 'random', or a partition",
        lambda: fitted(init="kmeans++"),
        lambda: fitted(init="random"),
        lambda: fitted(init=CLASSES),
    ),
    advice(
        lambda: DPP(GRAM).log_prob([2, 5]),
        "For indices, set those places of a mask to True",
        lambda: DPP(GRAM).log_prob(torch.isin(torch.arange(30), torch.tensor([2, 5]))),
    ),
    advice(
        lambda: picks(ROWS[:3], labels=[["a"], ["a", "b"], ["c"]]),
        "Pass one for each, such as its rarest tag",
        lambda: picks(ROWS[:3], labels=["a", "b", "c"]),
    ),
    advice(
        lambda: picks(ROWS, labels=one_hot(CLASSES)),
        "Pass one class for each, of shape (30,)",
        lambda: picks(ROWS, labels=CLASSES),
    ),
    advice(
        lambda: picks(ROWS[:4], labels=["a", "b", "a", None]),
        "Give -100 to an item that has no class, or leave labels out",
        lambda: sorted(picks(ROWS[:4], labels=["a", "b", "a", -100])) == [0, 1, 2],
        lambda: picks(ROWS[:4]),
    ),
    advice(
        lambda: adaptive(one_hot(CLASSES[:9])),
        "Pass one row for each",
        lambda: adaptive(one_hot(CLASSES)),
    ),
    advice(
        lambda: adaptive(ROWS.softmax(1)),
        "Round soft labels, or pass one class for each item",
        lambda: adaptive(ROWS.softmax(1).round()),
        lambda: adaptive(ROWS.argmax(1)),
    ),
    advice(
        lambda: KDPP(GRAM, 3, quality=torch.ones(2, 9)),
        "Pass one value for each, of shape (*batch, 30)",
        lambda: KDPP(GRAM, 3, quality=torch.ones(2, 30)).sample().shape == (2, 3),
    ),
    advice(
        lambda: KDPP.from_features(SCORES, 1),
        "Pass a row for each item, of shape (*batch, N, r)",
        lambda: KDPP.from_features(SCORES[:, None], 1).sample(),
    ),
    advice(
        lambda: picks(WITH_NAN),
        "Drop or repair such rows",
        lambda: picks(WITH_NAN[WITH_NAN.isfinite().all(1)]),
        lambda: picks(WITH_NAN.nan_to_num()),
    ),
    advice(
        lambda: picks(ROWS * 1e70),
        "Rescale them to below 1e+60",
        lambda: reads_as_rows(ROWS * 1e59),
    ),
    advice(
        lambda: picks(ROWS, quality=torch.ones(9)),
        "Pass one value for each, of shape (30,)",
        lambda: picks(ROWS, quality=torch.ones(30)),
    ),
    advice(
        lambda: picks(ROWS, quality=SCORES),
        "for example with exp or softplus",
        lambda: picks(ROWS, quality=SCORES.exp()),
        lambda: picks(ROWS, quality=softplus(SCORES)),
    ),
    advice(
        lambda: picks(ROWS, quality=torch.arange(30) < 2),
        "Lower k, or give a positive value to more of the items",
        lambda: select(ROWS, 2, quality=torch.arange(30) < 2),
        lambda: picks(ROWS, quality=torch.arange(30) < 3),
    ),
    advice(
        lambda: select(WITH_ZEROS, 1, method="representative"),
        "pass quality=embeddings.any(1)",
        lambda: 7 not in select(WITH_ZEROS, 1, method="representative", quality=WITH_ZEROS.any(1)),
    ),
    advice(
        lambda: picks(ROWS, kernel="precomputed"),
        "For embeddings, use a kernel such as 'rbf'",
        lambda: picks(ROWS, kernel="rbf"),
    ),
    advice(
        lambda: picks(torch.cdist(ROWS, ROWS), kernel="precomputed"),
        "pass the embeddings with kernel='rbf' instead",
        lambda: picks(ROWS, kernel="rbf"),
    ),
    advice(
        lambda: picks(GRAM.triu(), kernel="precomputed"),
        "A kernel is symmetric and positive semidefinite, like x @ x.T",
        lambda: picks(ROWS @ ROWS.T, kernel="precomputed"),
    ),
    advice(
        lambda: rerank(SCORES, SCORES, 3),
        "Pass a row for each candidate",
        lambda: rerank(ROWS, SCORES, 3),
    ),
    advice(
        lambda: rerank(ROWS, SCORES[:9], 3),
        "Pass one value for each candidate, of shape (30,)",
        lambda: rerank(ROWS, SCORES, 3),
    ),
    advice(
        lambda: rerank(ROWS, SCORES, 3, mask=torch.where(MASK, 0, -torch.inf)),
        "Pass True for real candidates, and False for padding",
        lambda: bool(MASK[rerank(ROWS, SCORES, 3, mask=MASK)].all()),
    ),
    advice(
        lambda: rerank(WITH_NAN, SCORES, 3),
        "Rule such candidates out with mask=",
        lambda: 7 not in rerank(WITH_NAN, SCORES, 3, mask=WITH_NAN.isfinite().all(1)),
    ),
)
def test_the_advice_works(mistake, message, remedies):
    follow(mistake, message, remedies)
