"""Run under torchrun: stop and resume each stack by the manual's recipe, and save the batches."""

import json
import os
import sys
from pathlib import Path

import datasets
import lightning
import torch
import torch.distributed as dist
import transformers
from accelerate import Accelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from tests.manual import definitions_in, write_sentence_encoder
from tests.oracles import points
from torch_coredpp import (
    AdaptiveBatchSampler,
    CoreDPP,
    CoreDPPBatchSampler,
    WithIndices,
    diverse_loader,
)
from torch_coredpp.integrations.transformers import DiverseTrainer

from ..processes import leave_group

ROWS = points(96, 4, dtype=torch.float32)
EPOCHS, BATCH_SIZE = 3, 4
RANK, WORLD_SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
SHARD = {"rank": RANK, "world_size": WORLD_SIZE}
STEPS = len(ROWS) // BATCH_SIZE // WORLD_SIZE
FOLDER = Path(sys.argv[1])


class Learner(lightning.LightningModule):
    """Between epochs its coreset grows, and gets new qualities."""

    def __init__(self):
        super().__init__()
        self.layer, self.seen = nn.Linear(4, 1), []
        self.dpp = CoreDPP(BATCH_SIZE, 16, seed=0).fit(ROWS[:48])
        self.register_buffer("built_for", torch.tensor(0))

    def train_dataloader(self):
        epochs = self.trainer.fit_loop.epoch_progress.current
        batches = self.trainer.fit_loop.epoch_loop.batch_progress.current
        if epochs.processed > self.built_for:
            self.dpp.rebuild(ROWS, quality=torch.arange(96) % 6 != epochs.processed - 1)
            self.built_for.fill_(epochs.processed)
        sampler = CoreDPPBatchSampler(self.dpp, mode="cover", **SHARD)
        sampler.set_epoch(epochs.processed, batches.processed * (epochs.started > epochs.processed))
        return DataLoader(range(len(ROWS)), batch_sampler=sampler, num_workers=1)

    def training_step(self, batch):
        self.seen.append(batch.tolist())
        return self.layer(ROWS[batch]).sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


class AdaptiveLearner(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.seen = nn.Linear(4, 3), []
        self.sampler = AdaptiveBatchSampler(len(ROWS), BATCH_SIZE, **SHARD)

    def train_dataloader(self):
        return DataLoader(WithIndices(ROWS), batch_sampler=self.sampler, num_workers=1)

    def training_step(self, batch):
        indices, features = batch[0], self.layer(batch[1])
        losses = features.square().mean(1)
        self.sampler.observe(indices, features, losses)
        self.seen.append(indices.tolist())
        return losses.mean()

    def on_save_checkpoint(self, checkpoint):
        checkpoint["sampler"] = self.sampler.state_dict()

    def on_load_checkpoint(self, checkpoint):
        self.sampler.load_state_dict(checkpoint["sampler"])

    configure_optimizers = Learner.configure_optimizers


def lightning_runs(kind, first_epoch, second_epoch):
    folder = FOLDER / kind.__name__

    def run(checkpoint=None):
        savers = [
            ModelCheckpoint(folder, "epoch-{step}", save_top_k=-1),
            ModelCheckpoint(folder, "step-{step}", save_top_k=-1, every_n_train_steps=1),
        ]
        model = kind()
        lightning.Trainer(
            accelerator="cpu",
            devices=WORLD_SIZE,
            strategy="ddp",
            max_epochs=EPOCHS,
            use_distributed_sampler=False,
            reload_dataloaders_every_n_epochs=int(kind is Learner),
            callbacks=[] if checkpoint else savers,
            enable_checkpointing=not checkpoint,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(model, ckpt_path=checkpoint and folder / checkpoint)
        return model.seen

    stops = [
        ("epoch", first_epoch),
        ("step", first_epoch + second_epoch),
        ("step", first_epoch + 3),
    ]
    return run(), [(step, run(f"{when}-step={step}.ckpt")) for when, step in stops]


def lightning_plain():
    return lightning_runs(Learner, STEPS // 2, STEPS * 5 // 6)


def lightning_adaptive():
    return lightning_runs(AdaptiveLearner, STEPS, STEPS)


def ddp_adaptive():
    def run(resume=False):
        learner = AdaptiveLearner()
        model, sampler = DistributedDataParallel(learner.layer), learner.sampler
        optimizer, loader = learner.configure_optimizers(), learner.train_dataloader()
        if resume:
            saved = torch.load(FOLDER / "ddp.pt", weights_only=True)
            model.load_state_dict(saved["model"]), sampler.load_state_dict(saved["sampler"])
        for _ in range(sampler.epoch, EPOCHS):
            for indices, rows in loader:
                losses = (features := model(rows)).square().mean(1)
                sampler.observe(indices, features, losses)
                optimizer.zero_grad(), losses.mean().backward(), optimizer.step()
                learner.seen.append(indices.tolist())
                if len(learner.seen) == STEPS + 3 and RANK == 0 and not resume:
                    state = {"model": model.state_dict(), "sampler": sampler.state_dict()}
                    torch.save(state, FOLDER / "ddp.pt")
        # Shards of unequal length, each in one call.
        own = torch.arange(96).tensor_split([40] * (WORLD_SIZE - 1))[RANK]
        sampler.observe(own, ROWS[own, :3])
        assert torch.equal(sampler.state_dict()["features"][:, :3], ROWS[:, :3])
        dist.barrier()
        return learner.seen

    return run(), [(STEPS + 3, run(resume=True))]


def fabric():
    def run(resume=False):
        fabric = lightning.Fabric(accelerator="cpu", devices=WORLD_SIZE, strategy="ddp")
        fabric.launch()
        loader = diverse_loader(range(96), ROWS, BATCH_SIZE, num_workers=1, **SHARD)
        sampler, seen = loader.batch_sampler, []
        loader = fabric.setup_dataloaders(loader, use_distributed_sampler=False)
        state = {"dpp": sampler.dpp, "epoch": 0}
        if resume:
            fabric.load(FOLDER / "fabric.ckpt", state)
        sampler.set_epoch(state["epoch"])
        for epoch in range(state["epoch"], EPOCHS):
            seen += [batch.tolist() for batch in loader]
            sampler.dpp.set_quality(torch.arange(96) % 6 != epoch)
            if epoch == 0:
                fabric.save(FOLDER / "fabric.ckpt", state | {"epoch": 1})
        return seen

    return run(), [(STEPS, run(resume=True))]


class Cursor(dict):
    def state_dict(self):
        return dict(self)

    load_state_dict = dict.update


def accelerate():
    def run(resume=False):
        accelerator, cursor, seen = Accelerator(cpu=True), Cursor(epoch=0, step=0), []
        loader = diverse_loader(range(96), ROWS, BATCH_SIZE, num_workers=1)
        sampler, loader = loader.batch_sampler, accelerator.prepare(loader)
        accelerator.register_for_checkpointing(cursor, sampler.dpp)
        if resume:
            accelerator.load_state(FOLDER / "accelerate")
        sampler.set_epoch(cursor["epoch"], cursor["step"] * accelerator.num_processes)
        for epoch in range(cursor["epoch"], EPOCHS):
            for batch in loader:
                seen.append(batch.tolist())
                cursor["step"] += 1
                if len(seen) == STEPS + 3 and not resume:
                    accelerator.save_state(FOLDER / "accelerate")
            sampler.dpp.set_quality(torch.arange(96) % 6 != epoch)
            cursor.update(epoch=epoch + 1, step=0)
        accelerator.wait_for_everyone()
        return seen

    return run(), [(STEPS + 3, run(resume=True))]


class Recorder(nn.Linear):
    def forward(self, row):
        self.seen.append(row.tolist())
        return {"loss": super().forward(ROWS[row]).sum()}


def hugging_face():
    def run(step=None):
        model = Recorder(4, 1)
        model.seen = []
        arguments = transformers.TrainingArguments(
            FOLDER / "trainer",
            num_train_epochs=EPOCHS,
            per_device_train_batch_size=BATCH_SIZE,
            dataloader_num_workers=1,
            save_steps=3,
            save_strategy="no" if step else "steps",
            use_cpu=True,
            disable_tqdm=True,
            report_to=[],
        )
        data = datasets.Dataset.from_dict({"row": range(96), "embedding": ROWS, "text": ["a"] * 96})
        checkpoint = step and str(FOLDER / "trainer" / f"checkpoint-{step}")
        DiverseTrainer(model, arguments, train_dataset=data).train(checkpoint)
        return model.seen

    return run(), [(step, run(step)) for step in (STEPS, STEPS + 3)]


def hugging_face_adaptive():
    class Recording(definitions_in("distributed.md")["AdaptiveTrainer"]):
        def compute_loss(self, model, inputs, **options):
            self.seen.append(inputs["index"].tolist())
            return super().compute_loss(model, inputs, **options)

    def run(step=None):
        torch.manual_seed(0)
        config = transformers.DistilBertConfig(vocab_size=50, n_layers=1, dim=12, hidden_dim=12)
        data = {"input_ids": torch.randint(50, (96, 3)), "labels": torch.randint(2, (96,))}
        arguments = transformers.TrainingArguments(
            FOLDER / "adaptive trainer",
            num_train_epochs=EPOCHS,
            per_device_train_batch_size=BATCH_SIZE,
            gradient_accumulation_steps=2,
            learning_rate=0.01,
            dataloader_num_workers=1,
            save_steps=3,
            use_cpu=True,
            disable_tqdm=True,
            report_to=[],
        )
        model = transformers.DistilBertForSequenceClassification(config)
        trainer = Recording(model, arguments, train_dataset=datasets.Dataset.from_dict(data))
        trainer.seen = []
        trainer.train(step and f"{arguments.output_dir}/checkpoint-{step // 2}")
        assert trainer.sampler.inclusion_probs().std() > 0
        return trainer.seen

    # Each resumed run writes checkpoints too, and the next one starts from those.
    return run(), [(step, run(step)) for step in (6, STEPS, STEPS + 6)]


def sentence_pairs():
    """This rank's epoch and steps, for seven batches of one data set and of two."""
    recipe = definitions_in("distributed.md")
    library = recipe["sentence_transformers"]
    if RANK == 0:
        write_sentence_encoder(FOLDER / "encoder")
    dist.barrier()
    encoder = library.SentenceTransformer(str(FOLDER / "encoder"))
    recipe["encoder"] = encoder
    pairs = recipe["pairs"]
    runs = []
    for data in (
        pairs("oil", 56),
        datasets.DatasetDict(oil=pairs("oil", 32), tin=pairs("tin", 24)),
    ):
        arguments = library.SentenceTransformerTrainingArguments(
            str(FOLDER / "pairs"),
            num_train_epochs=2,
            batch_sampler=recipe["cover_batches"],
            use_cpu=True,
            save_strategy="no",
            disable_tqdm=True,
            report_to=[],
        )
        loss = recipe["MultipleNegativesRankingLoss"](encoder)
        trainer = library.SentenceTransformerTrainer(encoder, arguments, data, loss=loss)
        batches = list(trainer.get_train_dataloader().batch_sampler)
        counts = [None] * WORLD_SIZE
        dist.all_gather_object(counts, len(batches))
        # Unequal counts would hang the training.
        assert len(set(counts)) == 1, counts
        runs.append((batches, trainer.train().global_step))
    return runs


STACKS = (ddp_adaptive, lightning_plain, lightning_adaptive, fabric, accelerate, sentence_pairs)
# transformers refuses to resume under an earlier torch.
STACKS += (hugging_face, hugging_face_adaptive) if torch.__version__ >= "2.6" else ()

if __name__ == "__main__":
    dist.init_process_group("gloo")
    (FOLDER / f"{RANK}.json").write_text(json.dumps({stack.__name__: stack() for stack in STACKS}))
    dist.barrier()
    leave_group()
