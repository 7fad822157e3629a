"""How a job tells its caller what it is doing."""


class Progress:
    """Receives a job's progress on the thread that started the job. This one ignores it."""

    def phase(self, name: str) -> None:
        """A new part of the job begins, such as "reading" or "refit"."""

    def update(self, done: float, total: float | None) -> None:
        """The current pass has come this far. The total is None for a stream of unknown length."""

    def notice(self, message: str) -> None:
        """Something worth a line of its own."""

    def compiling(self) -> None:
        """Kernels are being compiled."""
        self.notice("compiling kernels; later runs start at once")
