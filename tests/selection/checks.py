from torch_coredpp.duplicates.matching import Matcher


def count_checks(monkeypatch):
    """A list that gets the number of pairs each time that some are scored one by one."""
    counts = []
    check = Matcher._true_scores

    def counted(matcher, search, pairs):
        counts.append(len(pairs.scores))
        return check(matcher, search, pairs)

    monkeypatch.setattr(Matcher, "_true_scores", counted)
    return counts
