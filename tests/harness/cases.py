"""The small cases in tests/cases: each is a set-up and, after `-- query`, one query."""

import re
from dataclasses import dataclass

from harness.cluster import REPOSITORY, Session

FOLDER = REPOSITORY / "tests/cases"
NAMES = sorted(file.stem for file in FOLDER.glob("*.sql"))


@dataclass
class Case:
    setup: str
    query: str

    @property
    def session_setup(self) -> str:
        """The lines of the set-up that belong in each session that runs the query."""
        return "\n".join(line for line in self.setup.splitlines() if line.startswith("SET"))

    def load(self, session: Session) -> None:
        # VACUUM cannot share a message with other statements.
        for part in re.split(r"(?im)^(vacuum.*)$", self.setup):
            if part.strip():
                session.run(part)


def read(name: str) -> Case:
    setup, _, query = (FOLDER / f"{name}.sql").read_text().partition("-- query\n")
    return Case(setup, query.strip().rstrip(";"))
