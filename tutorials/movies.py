# %% [markdown]
# # Is it an action movie? Text beside a tabular covariate
#
# The four models of Kook et al., "Estimating Conditional Distributions with Neural Networks Using R
# Package deeptrafo", on the same 888 test movies, and then a better model of the text.
#
#     python movies.py tmdb_5000_movies.csv [FOLDER] [--lstm]
#
# The file is part of the "TMDB 5000 Movie Dataset" (The Movie Database, on Kaggle). The optional FOLDER
# holds a pre-trained sentence encoder in the Hugging Face format, such as all-MiniLM-L6-v2, and needs the
# `transformers` package. `--lstm` also trains the paper's own network. In a notebook, set `CSV`, `ENCODER` and
# `WITH_LSTM` below.

# %%
import hashlib
import json
import os
import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, TfidfVectorizer
from torch import nn

import pyro_trafo as pt

IS_SCRIPT = "__file__" in globals()
ARGUMENTS = sys.argv[1:] if IS_SCRIPT else []
CSV, ENCODER = [*(one for one in ARGUMENTS if one != "--lstm"), None, None][:2]
WITH_LSTM = "--lstm" in ARGUMENTS
HERE = Path(__file__).parent if IS_SCRIPT else Path()
SMALL = os.environ.get("PYRO_TRAFO_SMALL") == "1"
SEEDS, OPTIONS = ([0], {"epochs": 1}) if SMALL else ([0, 1, 2], {})

if CSV is None:
    print("Pass the path of tmdb_5000_movies.csv, from the 'TMDB 5000 Movie Dataset' on Kaggle:")
    print("    python movies.py tmdb_5000_movies.csv [folder of a sentence encoder] [--lstm]")
    sys.exit(0)

# %% [markdown]
# ## The data
#
# The training movies are split once more. The validation part chooses the number of epochs and the model,
# which is then fitted to all training movies. The test movies only report.

# %%
movies = pd.read_csv(CSV)
movies["genres"] = [[genre["name"] for genre in json.loads(genres)] for genres in movies["genres"]]
movies = movies.query("original_language == 'en' and status == 'Released' and vote_count > 0")
movies = movies[[genres not in (["TV Movie"], ["Foreign"]) for genres in movies["genres"]]]
movies = movies.head(500) if SMALL else movies
overviews = movies["overview"].fillna("").to_numpy(object)

is_test = movies["id"].isin(np.loadtxt(HERE / "movies_test_ids.txt", dtype=int)).to_numpy()
test, train = np.flatnonzero(is_test), np.flatnonzero(~is_test)
validation, fitting = np.split(np.random.default_rng(0).permutation(train), [len(train) * 15 // 100])
print(f"{len(train):,} training movies, {len(validation)} of them for validation, and {len(test)} test movies")

columns = {
    "action": np.array(["Action" in genres for genres in movies["genres"]]),
    "popularity": np.log1p(movies["popularity"].to_numpy()),
}


def rows(which):
    return {name: values[which] for name, values in columns.items()}


def padded(sequences, length):
    """A matrix of the sequences, each cut to `length` or filled with zeros in front."""
    return np.stack([np.pad(sequence[:length], (max(length - len(sequence), 0), 0)) for sequence in sequences])


# %% [markdown]
# ## The paper's four models
#
# A text is its 10,000 most frequent words, as a row of 100 codes. The paper reads them with two LSTM
# layers, as the next section does. On so few texts, a sum of one number for each word does as well, and
# trains in seconds.

# %%
words = [[w for w in re.findall(r"[a-z0-9]+", text.lower()) if w not in ENGLISH_STOP_WORDS] for text in overviews]
frequent = Counter(word for row in train for word in words[row]).most_common(10_000)
code = {word: number for number, (word, _) in enumerate(frequent, 1)}
columns["words"] = padded([np.array([code[w] for w in text if w in code], dtype=int) for text in words], 100)


class WordBag(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(len(code) + 1, 1, padding_idx=0)
        nn.init.zeros_(self.embedding.weight)

    def forward(self, codes):
        return self.embedding(codes).sum(1) / (codes > 0).sum(1, keepdim=True).clamp(min=1).sqrt()


networks = {"bag": WordBag}


def tried(formula):
    """The lowest validation loss, and the epoch that reaches it."""
    model = pt.PolrNN(formula, rows(fitting), networks=networks)
    model.fit(validation_data=rows(validation), **OPTIONS)
    return model.score(rows(validation)), int(model.history["validation_loss"].argmin()) + 1


def refitted(formula):
    """One model of all training movies for each seed, trained for as long as the validation chose."""
    models = [pt.PolrNN(formula, rows(train), networks=networks, seed=seed) for seed in SEEDS]
    return [model.fit(epochs=trials[formula][1] if model.networks else None, validation_split=0) for model in models]


def report(formula, models):
    """The seed with the median test loss, and its 95% bootstrap interval."""
    scores = sorted(model.score(rows(test), level=0.95) for model in models)
    nll, lower, upper = scores[len(scores) // 2]
    seeds = f"  seeds: {' '.join(f'{score[0]:.3f}' for score in scores)}" if len(scores) > 1 else ""
    print(f"  {formula:<68} {nll:.3f} ({lower:.3f} to {upper:.3f}){seeds}")


print("Mean test NLL")
for formula in "action ~ 1", "action ~ popularity":
    tabular = pt.PolrNN(formula, rows(train)).fit()
    report(formula, [tabular])
trials = {formula: tried(formula) for formula in ("action ~ bag(words)", "action ~ popularity + bag(words)")}
for formula in trials:
    report(formula, refitted(formula))
print(f"Without the text, popularity has the coefficient {tabular.coef()['popularity']:.3f}.")

# %% [markdown]
# ## The paper's own network
#
# The initial weights matter. With torch's defaults, this network can learn nothing from the text beside
# `popularity`, so it gets those of Keras. Training is the paper's too: Adam at a rate of 0.0001, for at most
# ten epochs with a patience of two. The paper gives no size for the embedding, which is 100 here.


# %%
class PaperLSTM(nn.Module):
    def __init__(self, embedding_size=100, units=50):
        super().__init__()
        self.embedding = nn.Embedding(len(code) + 1, embedding_size)
        self.lstm = nn.LSTM(embedding_size, units, num_layers=2, batch_first=True)
        self.head = nn.Sequential(
            nn.Dropout(0.1), nn.Linear(units, 25), nn.Dropout(0.2), nn.Linear(25, 5), nn.Dropout(0.3), nn.Linear(5, 1)
        )
        nn.init.uniform_(self.embedding.weight, -0.05, 0.05)
        for name, weight in [*self.lstm.named_parameters(), *self.head.named_parameters()]:
            if "weight" in name:
                (nn.init.orthogonal_ if "hh" in name else nn.init.xavier_uniform_)(weight)
            else:
                nn.init.zeros_(weight)
            if "bias_ih" in name:
                # The forget gates start open.
                nn.init.ones_(weight[units : 2 * units])
            # Keras has one bias where torch has two.
            weight.requires_grad_("bias_hh" not in name)

    def forward(self, codes):
        # The zeros that all rows start with give all rows the same state, so they are read once.
        shared, state = int(codes.any(0).int().argmax()), None
        if shared:
            _, state = self.lstm(self.embedding(codes[:1, :shared]))
            state = tuple(part.expand(-1, len(codes), -1).contiguous() for part in state)
        return self.head(self.lstm(self.embedding(codes[:, shared:]), state)[0][:, -1])


if WITH_LSTM:
    PAPER = {"epochs": 10, "patience": 2, "batch_size": 32, "learning_rate": {"lstm": 1e-4}} | OPTIONS
    print("Mean test NLL of the paper's network")
    for formula in "action ~ lstm(words)", "action ~ popularity + lstm(words)":
        model = pt.PolrNN(formula, rows(train), networks={"lstm": PaperLSTM})
        report(formula, [model.fit(validation_split=0.1, **PAPER)])

# %% [markdown]
# ## Past the paper
#
# Most words occur in one or two movies. Pieces of four and five letters let "assassin", "assassins" and
# "assassination" share what is learned. Each piece carries its TF-IDF weight, times the log ratio of its
# frequencies in the two classes, which holds back the many pieces that say nothing about the genre. The
# network takes two arguments, the codes and their weights.

# %%
vectorizer = TfidfVectorizer(analyzer="char_wb", ngram_range=(4, 5), min_df=3, sublinear_tf=True)
tfidf = vectorizer.fit(overviews[train]).transform(overviews)
in_action, in_others = (1 + tfidf[fitting[columns["action"][fitting] == kind]].getnnz(0) for kind in (True, False))
contrast = np.log(in_action / in_action.sum()) - np.log(in_others / in_others.sum())
columns["pieces"] = padded([row.indices + 1 for row in tfidf], 600)
columns["weights"] = padded([row.data * contrast[row.indices] for row in tfidf], 600)


class PieceBag(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(len(contrast) + 1, 1)
        nn.init.zeros_(self.embedding.weight)

    def forward(self, codes, weights):
        return (self.embedding(codes)[..., 0] * weights).sum(1)


networks["piece_bag"] = PieceBag
formulas = ["action ~ popularity + piece_bag(pieces, weights)"]

# %% [markdown]
# A pre-trained encoder is frozen, so each text passes through it once. Its embeddings are cached in
# `~/.cache/pyro-trafo`, and enter as a matrix under a ridge penalty, whose weight is chosen from the data.


# %%
def embeddings(folder):
    key = hashlib.sha256("\n".join([str(Path(folder).resolve()), *overviews]).encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "pyro-trafo", f"movies-{key}.npy")
    if not cache.exists():
        from transformers import AutoModel, AutoTokenizer

        tokenizer, encoder = (
            kind.from_pretrained(folder, local_files_only=True) for kind in (AutoTokenizer, AutoModel)
        )
        with torch.no_grad():
            tokens = (tokenizer(text, truncation=True, max_length=256, return_tensors="pt") for text in overviews)
            means = torch.cat([encoder(**one).last_hidden_state.mean(1) for one in tokens])
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.save(cache, nn.functional.normalize(means).numpy())
    return np.load(cache)


if ENCODER is not None:
    columns["embedding"] = embeddings(ENCODER)
    formulas += ["action ~ popularity + ridge(embedding)", formulas[0] + " + ridge(embedding)"]

# %% [markdown]
# ## The choice

# %%
trials |= {formula: tried(formula) for formula in formulas}
print("Mean validation NLL")
for formula, (loss, _) in trials.items():
    print(f"  {formula:<68} {loss:.3f}")
choices = {"": trials, " without the encoder": [formula for formula in trials if "embedding" not in formula]}
for label, candidates in list(choices.items())[: 1 if ENCODER is None else 2]:
    print(f"Mean test NLL of the best model{label}")
    chosen = min(candidates, key=trials.get)
    report(chosen, refitted(chosen))
