"""`python -m ddc_torch.runs` is the `ddc-torch` command."""

from ddc_torch.runs.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
