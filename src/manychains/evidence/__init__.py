"""A model's marginal likelihood, or evidence, by bridge sampling from draws of its posterior."""

from manychains.evidence.log_evidence import log_evidence

__all__ = ["log_evidence"]
