"""The shipped configs. Each file has a function `get_config(variant)`.

    --config=NAME         the published size and recipe with our corrections, in folds by subject
    --config=NAME:paper   the authors' network, preprocessing, recipe, cohort and split, for kaleep,
                          tasa, fftcn, vit and ecg_sleepnet
    --config=NAME:small   a smaller model or a shorter schedule, which trains on a laptop
    --config=NAME:demo    a quick run on simulated nights, which needs no download

docs/config.md explains every field, and docs/results.md says how the scores that these files quote
were measured. None of the published recipes has been run on its cohort in this project.
"""
