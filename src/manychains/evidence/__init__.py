"""The evidence for a model, from draws of its posterior."""

from manychains.evidence.log_evidence import log_evidence

__all__ = ["log_evidence"]
