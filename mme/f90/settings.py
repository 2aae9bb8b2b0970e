"""A parameter file's OPTION lines. One that is not known might change the answer, and is refused."""

from mme.errors import listing, suggestion
from mme.f90.text import Line, ParameterFile
from mme.runtime.journal import note

_FOLLOWED = """
missing method solv_method sol origID residual se_covar_function hetres_pos hetres_pol hetres_int SNP_file
no_quality_control minfreq callrate callrateAnim exclusion_threshold verify_parentage whichfreq FreqFile AlphaBeta
GammaDelta tunedG no_tunedG_first TauOmega omit_ainv thrStopCorAG thrWarnCorAG exclusion_threshold_snp
number_parent_progeny_evaluations map_file chrinfo sex_chr
""".split()  # noqa: SIM905
_SPEED = """
solv_method conv_crit maxrounds blksize r_factor use_yams fact_once approx_loglike EM-REML alpha_size
max_string_readline max_field_readline num_threads_pcg num_threads_blas fastread
""".split()  # noqa: SIM905
_OUTPUT = """
store_accuracy store_accuracy_orig store_pev_pec saveAscii saveG saveGInverse saveA22 saveA22Inverse saveGimA22i
saveCleanSNPs outcallrate outparent_progeny cg anim pe acc_maxrounds msg
""".split()  # noqa: SIM905


class Settings:
    def __init__(self, file: ParameterFile, current: bool) -> None:
        self.current, self.lines, known = current, list(file.options), [*_FOLLOWED, *_SPEED, *_OUTPUT]
        for line in (line for line in self.lines if line.words[0] not in known):
            near = suggestion(line.words[0], known)
            raise line.fault(
                f"OPTION {line.words[0]} is not supported, and may change the answer. Remove it to run without it."
                + f" {near}" * near.startswith("Did")
            )
        if speed := [name for name in _SPEED if name in self]:
            note(f"{file.name}: OPTION {listing(speed, 20)} would only tune speed; mme solves in its own way.")
        if output := [name for name in _OUTPUT if name in self]:
            note(
                f"{file.name}: OPTION {listing(output, 20)} would not change the solutions; see mme's own files "
                f"instead."
            )

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def get(self, name: str) -> Line | None:
        """Return an option's arguments."""
        return next((line[1:] for line in self.lines if line.words[0] == name), None)

    def numbers(self, name: str, *defaults: float) -> list[float]:
        return list(defaults) if (line := self.get(name)) is None else line.numbers(len(defaults))

    def choice(self, name: str, *choices: str) -> str:
        """Return an option's word; the first choice is the default."""
        if (line := self.get(name)) is not None and " ".join(line.words) not in choices:
            raise line.fault(f"OPTION {name} {' '.join(line.words)} is not supported. Choose from: {listing(choices)}.")
        return choices[0] if line is None else line.words[0]
