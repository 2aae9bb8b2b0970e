"""Genotypes written in each format from its description, with no code of mme's."""

import gzip
from dataclasses import dataclass, replace

import bed_reader
import numpy as np
import pgenlib

IUPAC = {"AG": "R", "CT": "Y", "CG": "S", "AT": "W", "GT": "K", "AC": "M"}


@dataclass(frozen=True)
class Panel:
    ids: np.ndarray
    names: np.ndarray
    alleles: np.ndarray  # (markers, 2): the other allele, and the counted one
    calls: np.ndarray  # (animals, markers), with NaN for none

    @classmethod
    def random(cls, seed, animals=30, markers=45, missing=0.02):
        rng = np.random.default_rng(seed)
        calls = rng.binomial(2, rng.uniform(0.1, 0.9, markers), (animals, markers)).astype(float)
        calls[rng.random(calls.shape) < missing] = np.nan
        alleles = np.array([rng.permutation(list("ACGT"))[:2] for _ in range(markers)])
        return cls(
            np.char.add("a", np.arange(animals).astype(str)),
            np.char.add("rs", np.arange(markers).astype(str)),
            alleles,
            calls,
        )

    def taken(self, rows=slice(None), columns=slice(None)):
        return Panel(self.ids[rows], self.names[columns], self.alleles[columns], self.calls[rows][:, columns])

    def turned(self, markers):
        alleles = np.where(markers[:, None], self.alleles[:, ::-1], self.alleles)
        return replace(self, alleles=alleles, calls=np.where(markers, 2 - self.calls, self.calls))

    def cells(self, codes, none):
        """Return (animals, markers) texts. `codes` are those of 0, 1 and 2, and may differ by marker."""
        codes = np.broadcast_to(np.array(codes, object), (len(self.names), 3))
        texts = codes[np.arange(len(self.names)), np.nan_to_num(self.calls).astype(int)]
        return np.where(np.isnan(self.calls), none, texts)

    def letters(self, between, none):
        return self.cells([[a + between + a, b + between + a, b + between + b] for a, b in self.alleles], none)

    def markers(self):
        return [
            (name, other, allele, 100 * int(name[2:]) + 1)
            for name, (other, allele) in zip(self.names, self.alleles, strict=True)
        ]


def save(path, rows, separator="\t", above=""):
    text = above + "".join(separator.join(map(str, row)) + "\n" for row in rows)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


def bed(panel, folder):
    _, others, alleles, positions = zip(*panel.markers(), strict=True)
    properties = {
        "iid": panel.ids,
        "sid": panel.names,
        "allele_1": alleles,
        "allele_2": others,
        "bp_position": positions,
    }
    bed_reader.to_bed(folder / "g.bed", panel.calls.copy(), properties | {"chromosome": ["1"] * len(alleles)})
    return folder / "g.bed"


def vcf(panel, folder, name="g.vcf", field="GT", cells=None):
    cells = panel.cells(["0/0", "1|0", "1/1"], "./.") if cells is None else cells
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *panel.ids]
    rows = [
        [1, at, marker, a, b, ".", ".", ".", field, *row]
        for (marker, a, b, at), row in zip(panel.markers(), cells.T, strict=True)
    ]
    return save(folder / name, [header, *rows], above="##fileformat=VCFv4.2\n")


def vcf_gzip(panel, folder):
    return vcf(panel, folder, "g.vcf.gz", "GT:DP", panel.cells(["0|0:3", "0/1", "1|1:12"], ".:0"))


def vcf_dosages(panel, folder):
    return vcf(panel, folder, field="DS", cells=panel.cells(["0", "1.000", "2"], "."))


def vcf_probabilities(panel, folder):
    return vcf(panel, folder, field="GP", cells=panel.cells(["1,0,0", "0.25,0.5,0.25", "0,0,1"], "."))


def pgen(panel, folder):
    with pgenlib.PgenWriter(bytes(folder / "g.pgen"), len(panel.ids), len(panel.names), False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(np.nan_to_num(panel.calls.T, nan=-9), np.int8))
    save(folder / "g.psam", [["#IID"], *panel.ids[:, None]])
    save(folder / "g.pvar", [["#CHROM", "POS", "ID", "REF", "ALT"], *([1, at, *rest] for *rest, at in panel.markers())])
    return folder / "g.pgen"


def ped(panel, folder, between=" "):
    save(folder / "g.map", [[1, marker, 0, at] for marker, _, _, at in panel.markers()])
    cells = panel.letters(between, f"0{between}0")
    return save(
        folder / "g.ped", [["F", animal, 0, 0, 0, -9, *row] for animal, row in zip(panel.ids, cells, strict=True)], " "
    )


def ped_spaced(panel, folder):
    return ped(panel, folder, "  ")


def traw(panel, folder):
    header = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *(f"F_{animal}" for animal in panel.ids)]
    cells = panel.cells(list("012"), "NA").T
    return save(
        folder / "g.traw",
        [
            header,
            *([1, marker, 0, at, b, a, *row] for (marker, a, b, at), row in zip(panel.markers(), cells, strict=True)),
        ],
    )


def hapmap(panel, folder, cells=None, separator="\t"):
    cells = panel.letters("", "NN") if cells is None else cells
    header = ["rs#", "alleles", "chrom", "pos", "strand", "assembly#", "center"]
    header += ["protLSID", "assayLSID", "panelLSID", "QCcode"]
    rows = [
        [marker, f"{a}/{b}", 1, at, "+", *["NA"] * 6, *row]
        for (marker, a, b, at), row in zip(panel.markers(), cells.T, strict=True)
    ]
    return save(folder / "g.hmp.txt", [[*header, *panel.ids], *rows], separator)


def hapmap_one_letter(panel, folder):
    return hapmap(
        panel, folder, panel.cells([[a, IUPAC["".join(sorted(a + b))], b] for a, b in panel.alleles], "N"), " "
    )


def report_header(panel, separator):
    lines = [
        "[Header]",
        "GSGT Version|2.0.4",
        "Content||Chip.bpm",
        f"Num SNPs|{len(panel.names)}",
        f"Num Samples|{len(panel.ids)}",
        "[Data]",
        "",
    ]
    return "\n".join(lines).replace("|", separator)


def final_report(panel, folder, separator="\t", order=None):
    top, ab = panel.letters("", "--"), panel.cells(["AA", "AB", "BB"], "--")
    rows = [[panel.names[j], panel.ids[i], *top[i, j], 0.87, *ab[i, j]] for i, j in np.ndindex(top.shape)]
    header = ["SNP Name", "Sample ID", "Allele1 - Top", "Allele2 - Top", "GC Score", "Allele1 - AB", "Allele2 - AB"]
    if order is not None:  # by chance, and without Illumina's A and B
        header, rows = header[:5], [rows[place][:5] for place in order.permutation(len(rows))]
    return save(folder / "FinalReport.txt", [header, *rows], separator, report_header(panel, separator))


def final_report_shuffled(panel, folder):
    return final_report(panel, folder, ",", np.random.default_rng(0))


def final_report_matrix(panel, folder):
    rows = [
        [marker, *(f"{cell}|0.87" for cell in row)]
        for marker, row in zip(panel.names, panel.letters("", "--").T, strict=True)
    ]
    return save(folder / "FinalReport.txt", [["", *panel.ids], *rows], above=report_header(panel, "\t"))


def fimpute(panel, folder):
    markers = [[marker, 1, at, place] for place, (marker, _, _, at) in enumerate(panel.markers(), 1)]
    save(folder / "snp_info.txt", [["SNPID", "Chr", "BPPos", "chip_1"], *markers])
    cells = panel.cells([["0", "134"[j % 3], "2"] for j in range(len(panel.names))], "5")
    rows = [[animal, 1, "".join(row)] for animal, row in zip(panel.ids, cells, strict=True)]
    return save(folder / "genotypes_imp.txt", [["ID", "Chip", "Calls..."], *rows])


def centred(panel, folder):
    rows = [[animal, *row] for animal, row in zip(panel.ids, panel.cells([-1, 0, 1], "NA"), strict=True)]
    return save(folder / "g.csv", [["id", *panel.names], *rows], ",")


def markers_in_rows(panel, folder):
    rows = [
        [marker, 1, at, *row]
        for (marker, _, _, at), row in zip(panel.markers(), panel.cells([0, 1, 2], "NA").T, strict=True)
    ]
    return save(folder / "g.csv", [["Marker", "Chrom", "Position", *panel.ids], *rows], ",")


def transposed_by_r(panel, folder):
    """As write.table(t(M)): only the names tell which way round it is."""
    rows = [[f'"{marker}"', *row] for marker, row in zip(panel.names, panel.cells([0, 1, 2], "NA").T, strict=True)]
    return save(folder / "g.txt", [[f'"{animal}"' for animal in panel.ids], *rows], " ")


WITH_ALLELES = [
    *(vcf, vcf_gzip, vcf_dosages, vcf_probabilities, pgen, ped, ped_spaced, traw),
    *(hapmap, hapmap_one_letter, final_report_shuffled, final_report_matrix),
]
WRITERS = [*WITH_ALLELES, final_report, fimpute, centred, markers_in_rows, transposed_by_r]
