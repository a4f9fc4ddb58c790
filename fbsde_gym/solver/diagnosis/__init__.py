"""What a finished run shows of its own quality. It is evidence, not a certificate, and it changes nothing."""

from fbsde_gym.solver.diagnosis.verdict import (
    Diagnosis,
    Evidence,
    diagnose,
    diagnosed,
    diagnosis_seeds,
    diagnosis_share,
)

__all__ = ["Diagnosis", "Evidence", "diagnose", "diagnosed", "diagnosis_seeds", "diagnosis_share"]
