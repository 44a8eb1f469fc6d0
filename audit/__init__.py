"""Disclosure rules, the gate, the signed log and the auditor's checks. Internal; use `disah`."""
