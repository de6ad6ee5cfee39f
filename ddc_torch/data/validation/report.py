"""The report of `Panel.check`, which lists what the checks of a panel found."""

from dataclasses import dataclass

from ddc_torch.errors import PanelError, warn
from ddc_torch.support.console import printable
from ddc_torch.support.finding import Finding


@dataclass(frozen=True, repr=False)
class Report:
    """The findings of `Panel.check`. Print it."""

    title: str
    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no finding is fatal."""
        return not any(finding.fatal for finding in self.findings)

    def enforce(self, stacklevel: int = 2) -> None:
        """Raise one error with all fatal findings, or else warn of each of the others."""
        if not self.ok:
            raise PanelError("\n".join(f.message for f in self.findings if f.fatal))
        for finding in self.findings:
            if finding.category is not None:
                warn(finding.message, above=stacklevel - 2)

    @printable
    def __repr__(self) -> str:
        ordered = sorted(self.findings, key=lambda finding: not finding.fatal)
        lines = [f"{'error' if f.fatal else 'warning'}: {f.message}" for f in ordered]
        return "\n".join([self.title, *(lines or ["Nothing to report."])])
