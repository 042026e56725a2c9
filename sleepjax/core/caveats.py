"""What must be said wherever a model's stages are shown."""

NO_REM = (
    "The REM figures cannot be used, so those statistics are left empty. Alone, this model misses "
    "most REM on other labs' recordings, which then counts as another stage, and it may take "
    "sleep onset for REM."
)
# Warnings as words that fit a column or an EDF header, and as notes.
CAVEATS = {
    "SIMULATED_model": "The model was trained on SIMULATED nights only.",
    "SIMULATED_night": "The recording is SIMULATED.",
    "REM_unusable": NO_REM,
    "LEAKY": "The model comes from a LEAKY split, which is not by subject.",
}
