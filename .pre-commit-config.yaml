# These use the tools in .venv, so that a commit is checked by the versions that `make lint` uses.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        types_or: [python, pyi, toml]
        pass_filenames: false
