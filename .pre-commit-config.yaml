repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy, at the versions of constraints.txt
        entry: make lint
        language: system
        pass_filenames: false
        types_or: [python, jupyter]
