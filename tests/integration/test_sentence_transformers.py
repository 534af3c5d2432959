"""The manual's recipe for sentence-transformers, run as it is written there."""

import pytest

from torch_coredpp import CoreDPPBatchSampler

from .. import manual

datasets = pytest.importorskip("datasets")
sentence_transformers = pytest.importorskip("sentence_transformers")


def test_several_data_sets_are_covered_in_every_epoch_and_evaluated(tmp_path):
    recipe = manual.definitions_in("distributed.md")
    encoder = sentence_transformers.SentenceTransformer(
        manual.write_sentence_encoder(tmp_path / "encoder")
    )
    recipe["encoder"] = encoder
    train = datasets.DatasetDict(ships=recipe["pairs"]("ships", 27), oil=recipe["pairs"]("oil", 16))
    arguments = sentence_transformers.SentenceTransformerTrainingArguments(
        str(tmp_path),
        num_train_epochs=2,
        batch_sampler=recipe["cover_batches"],
        use_cpu=True,
        save_strategy="no",
        report_to=[],
    )
    trainer = sentence_transformers.SentenceTransformerTrainer(
        encoder,
        arguments,
        train_dataset=train,
        eval_dataset=recipe["pairs"]("gold", 5),
        loss=recipe["MultipleNegativesRankingLoss"](encoder),
    )
    mixed = trainer.get_train_dataloader().batch_sampler
    assert all(isinstance(sampler, CoreDPPBatchSampler) for sampler in mixed.batch_samplers)
    epochs = [list(mixed), list(mixed)]
    for batches in epochs:
        assert sorted(item for batch in batches for item in batch) == list(range(43))
        assert all(max(batch) < 27 or min(batch) >= 27 for batch in batches)
    assert set(map(frozenset, epochs[0])) != set(map(frozenset, epochs[1]))
    assert trainer.train().global_step == 2 * (4 + 2)
    assert trainer.evaluate()["eval_loss"] > 0
