from typing import Any

from numpy.typing import NDArray

VERSION: str


def parse_size(text: str, /) -> int: ...
def locate(array: NDArray[Any], /) -> tuple[Pin, int] | None: ...
def any_pins() -> bool: ...
def hold_for_next_fork(pins: list[Pin], /) -> None: ...
def cancel_hold_for_next_fork() -> None: ...


class Loan:
    def cancel(self) -> None: ...


class Pin:
    region: tuple[bytes, int]
    in_arena: bool
    inherited: bool
    def ref(self) -> tuple[int, int, int]: ...
    def publish(self, name: str, keep: bool, metadata: bytes, /) -> None: ...
    def transfer(self, pid: int, owner_id: int, /) -> tuple[int, int, int]: ...
    def lend(self) -> tuple[Loan, tuple[int, int, int, int]]: ...
    def __buffer__(self, flags: int, /) -> memoryview: ...


class Block:
    @property
    def size(self) -> int: ...
    @property
    def offset(self) -> int: ...
    @property
    def id(self) -> int: ...
    @property
    def owned(self) -> bool: ...
    @property
    def metadata(self) -> bytes: ...
    def free(self) -> None: ...
    def resize(self, size: int) -> None: ...
    def __len__(self) -> int: ...
    def __enter__(self) -> "Block": ...
    def __exit__(self, *exception: object) -> None: ...
    def __buffer__(self, flags: int, /) -> memoryview: ...
    def _pin(self) -> Pin: ...


class Owner:
    id: int
    pid: int
    label: str
    attached: bool


class OwnerUsage:
    owner: Owner
    blocks: int
    bytes: int
    references: int


class LayoutRow:
    position: int
    offset: int
    left_offset: int
    free: bool
    size: int
    owner: Owner | None
    id: int
    name: str
    readers: int


class Damage:
    position: int
    offset: int
    owner: Owner | None


class Verdict:
    ok: bool
    damaged: list[Damage]
    damaged_count: int


class Stats:
    region_bytes: int
    used_bytes: int
    free_bytes: int
    overhead_bytes: int
    used_blocks: int
    free_blocks: int
    largest_allocatable_bytes: int
    external_fragmentation_bytes: int
    policy: str
    head_reserve_percent: int
    owners: int
    published_names: int
    open_references: int
    waiting_calls: int
    quota_bytes: int
    ledger_bytes: int
    peak_used_bytes: int
    allocations: int
    refusals: int
    frees: int
    unallocated_frees: int
    segfaults: int
    reclaimed_owners: int
    reclaimed_blocks: int
    damaged_headers: int
    open_lanes: int


class Client:
    region: tuple[bytes, int]

    def __init__(self, dir: bytes, label: str, timeout: float, wait: float, inherit: bool,
                 lane: bool, /) -> None: ...

    def borrow(self, offset: int, length: int, lender_id: int, ticket: int, metadata: bytes,
               /) -> Block: ...

    def resolve(self, offset: int, id: int, length: int, metadata: bytes, /) -> Block: ...
    def end_waits(self) -> None: ...
    def allocate(self, size: int, alignment: int, wait: float, /) -> Block: ...
    def allocate_pin(self, size: int, alignment: int, wait: float, /) -> Pin: ...
    def open(self, name: str, wait: float, take: bool, /) -> Block: ...
    def adopt(self, offset: int, id: int, length: int, /) -> Block: ...
    def unpublish(self, name: str, /) -> None: ...
    def allocate_many(self, sizes: list[int], alignment: int, /) -> list[Block]: ...
    def free_many(self, blocks: list[Block], /) -> None: ...
    def identify(self) -> Owner: ...
    def stats(self) -> Stats: ...
    def layout(self) -> list[LayoutRow]: ...
    def owners(self) -> list[OwnerUsage]: ...
    def verify(self) -> Verdict: ...


class Arena:
    def __init__(self, client: Client, /) -> None: ...
    def allocate(self, size: int, alignment: int, /) -> Pin: ...
    def trim(self) -> None: ...
    def usage(self) -> tuple[int, int]: ...
