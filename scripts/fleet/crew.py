"""Work on many hosts at once, with progress and a record of who failed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Protocol, TypeVar

from .errors import HostError
from .text import say


class Named(Protocol):
    @property
    def name(self) -> str: ...


Item = TypeVar("Item", bound=Named)
Result = TypeVar("Result")


class Crew:
    def __init__(self, parallel: int) -> None:
        self._parallel = parallel
        #: The first failure of each host, by name.
        self.failures: dict[str, str] = {}

    def fail(self, name: str, reason: str) -> None:
        self.failures.setdefault(name, reason)
        say(f"{name}: FAILED: " + reason.strip().replace("\n", "\n    "))

    def gather(
        self,
        items: Sequence[Item],
        task: Callable[[Item], Result],
        describe: Callable[[Result], str] | None = None,
    ) -> dict[Item, Result]:
        """Returns the results of the hosts that did not fail, in the order given."""
        results: dict[Item, Result] = {}
        pool = ThreadPoolExecutor(self._parallel)
        try:
            futures = {pool.submit(task, item): item for item in items}
            for count, future in enumerate(as_completed(futures), start=1):
                item = futures[future]
                try:
                    results[item] = future.result()
                except HostError as error:
                    self.fail(item.name, str(error))
                else:
                    if describe is not None:
                        say(f"[{count}/{len(items)}] {item.name}: {describe(results[item])}")
        finally:
            # After Ctrl-C, hosts that have not been started on are left alone.
            pool.shutdown(wait=False, cancel_futures=True)
        return {item: results[item] for item in items if item in results}

    def change(self, items: Sequence[Item], task: Callable[[Item], str]) -> list[Item]:
        """Prints what `task` says it did, and returns the hosts that did not fail."""
        return list(self.gather(items, task, str))
