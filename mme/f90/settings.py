"""A parameter file's OPTION lines. One that is not known might change the answer, and is refused."""

from mme.errors import listing, suggestion
from mme.f90.text import Line, ParameterFile
from mme.runtime.journal import note

# Options that mme follows; that only tune BLUPF90's speed; and that only ask for more of its files.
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
    """The options of a parameter file. With `current`, the defaults are those of BLUPF90's current version."""

    def __init__(self, file: ParameterFile, current: bool) -> None:
        self.current = current
        self._lines = list(file.options)
        for line in self._lines:
            _check_known(line)
        of_speed = [name for name in _SPEED if name in self]
        if of_speed:
            note(f"{file.name}: OPTION {listing(of_speed, 20)} would only tune speed; mme solves in its own way.")
        of_output = [name for name in _OUTPUT if name in self]
        if of_output:
            note(
                f"{file.name}: OPTION {listing(of_output, 20)} would not change the solutions; see mme's own files "
                "instead."
            )

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def every(self, name: str) -> list[Line]:
        """Return the arguments of each line with an option."""
        return [line[1:] for line in self._lines if line.words[0] == name]

    def get(self, name: str) -> Line | None:
        """Return an option's arguments, from its first line."""
        lines = self.every(name)
        return lines[0] if lines else None

    def numbers(self, name: str, *defaults: float) -> list[float]:
        line = self.get(name)
        return list(defaults) if line is None else line.numbers(len(defaults))

    def number(self, name: str, default: float) -> float:
        return self.numbers(name, default)[0]

    def choice(self, name: str, *choices: str) -> str:
        """Return an option's word; the first choice is the default."""
        line = self.get(name)
        if line is None:
            return choices[0]
        chosen = " ".join(line.words)
        if chosen not in choices:
            raise line.fault(f"OPTION {name} {chosen} is not supported. Choose from: {listing(choices)}.")
        return chosen


def _check_known(line: Line) -> None:
    name = line.words[0]
    known = [*_FOLLOWED, *_SPEED, *_OUTPUT]
    if name in known:
        return
    message = f"OPTION {name} is not supported, and may change the answer. Remove it to run without it."
    hint = suggestion(name, known)
    if hint.startswith("Did"):  # a near miss, and not the list of all options
        message += f" {hint}"
    raise line.fault(message)
