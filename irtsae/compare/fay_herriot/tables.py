from irtsae.compare.fay_herriot.mixed_eblup import MixedFit
from irtsae.compare.fay_herriot.result import FayHerriotResult, area_result, area_table


def structured_result(mixed: MixedFit, terms: list[str], facts: dict[str, str]) -> FayHerriotResult:
    table = area_table(mixed.rows, mixed.y, mixed.psi, mixed.estimates)
    return area_result(table, mixed.estimates, terms, facts)
