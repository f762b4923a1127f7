package report

import "slices"

// A pen draws one subject or stage. Dashes tell lines apart where colours do not.
type pen struct{ Colour, Dashes string }

// subjectPens has Okabe and Ito's colours, which suit colour-blind readers.
// Floors are dotted, and fused has gaps because it often covers split. Subjects that share a pen never share a chart.
var subjectPens = map[string]pen{
	"split": {"#0072b2", "none"}, "tfs": {"#0072b2", "none"}, "fused": {"#d55e00", "18 4"}, "linked": {"#009e73", "none"},
	"gocryptfs": {"#e69f00", "7 3"}, "securefs": {"#cc79a7", "11 3 2 3"}, "cryfs": {"#56b4e9", "4 3"},
	"native": {"#333333", "2 2"}, "cp": {"#333333", "2 2"}, "aead": {"#333333", "2 2"},
	"share": {"#d55e00", "none"}, "private": {"#0072b2", "none"},
	"merkle": {"#0072b2", "none"}, "rand": {"#d55e00", "none"}, "comp": {"#009e73", "none"},
	"bare-uffd": {"#888888", "2 4"}, "socketpair": {"#888888", "2 4"}, "floor": {"#888888", "2 4"},
	"nizza": {"#882255", "none"}, "minimal": {"#999933", "none"},
}

// Paul Tol's colours: dark ones for further subjects, and light ones first for stages, which are not to look like subjects.
var (
	spareColours = []string{"#332288", "#44aa99", "#aa4499", "#117733"}
	stageColours = append([]string{"#77aadd", "#ee8866", "#eedd88", "#44bb99", "#ffaabb", "#99ddff", "#aaaa00", "#bbcc33", "#882255"}, spareColours...)
)

// A palette remembers the names that it has seen, so that each keeps its colour throughout a page.
type palette struct{ subjects, stages []string }

func (p *palette) subject(name string) pen {
	if known, ok := subjectPens[name]; ok {
		return known
	}
	return pen{spareColours[number(&p.subjects, name)%len(spareColours)], "14 4"}
}

func (p *palette) stage(name string) pen {
	if name == "unaccounted" {
		return pen{Colour: "#cccccc"}
	}
	return pen{Colour: stageColours[number(&p.stages, name)%len(stageColours)]}
}

func number(seen *[]string, name string) int {
	if !slices.Contains(*seen, name) {
		*seen = append(*seen, name)
	}
	return slices.Index(*seen, name)
}
