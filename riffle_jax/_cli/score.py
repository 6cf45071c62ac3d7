"""`riffle-jax score`: how well a model predicts a file."""

from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, show_json
from riffle_jax._cli.reading import Files, Reader, with_reading_options


@with_reading_options
def score(
    model_file: shared.ModelFile,
    file: Files,
    samples: shared.Samples = None,
    seed: shared.Seed = 0,
    json: JsonFlag = False,
    *,
    read: Reader,
) -> None:
    """Score a file of rankings under a model, matching items by name."""
    from riffle_jax._models.scoring import score_ballots

    model = shared.open_model(model_file)
    data = shared.read_for_model(read, file, model)[0]
    result = score_ballots(model, data, samples, seed)
    shared.warn_about_score(result)
    if json:
        show_json(shared.score_fields(result, data))
    else:
        shared.show_score(result, data)
