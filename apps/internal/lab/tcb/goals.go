package tcb

import "slices"

// A Goal is a limit that the design sets on the sum of some parts.
type Goal struct {
	Name  string   `json:"name"`
	Parts []string `json:"parts"`
	Lines int      `json:"lines"`
	Limit int      `json:"limit"`
	Met   bool     `json:"met"`
}

// goals leaves out those whose parts no task links.
func goals(parts []Part) []Goal {
	judged := []Goal{}
	for _, goal := range []Goal{
		{Name: "fs server core", Parts: []string{"fs-core", "journal"}, Limit: 4000},
		{Name: "journal and replay", Parts: []string{"journal"}, Limit: 325},
		{Name: "supervisor", Parts: []string{"kernel"}, Limit: 1500},
		{Name: "ipc", Parts: []string{"ipc"}, Limit: 1200},
	} {
		if goal.Lines = linesOf(parts, goal.Parts); goal.Lines > 0 {
			goal.Met = goal.Lines <= goal.Limit
			judged = append(judged, goal)
		}
	}
	return judged
}

// A Paper holds published figures, each beside the nearest of ours.
type Paper struct {
	Source         string   `json:"source"`
	Figures        []Figure `json:"figures"`
	MeanComplexity float64  `json:"mean_complexity,omitempty"`
}

// A Figure is a row of a paper's table, or the sum of some.
type Figure struct {
	Name  string   `json:"name"`
	Lines int      `json:"lines"`
	Parts []string `json:"parts,omitempty"` // none if we have no counterpart
	Ours  int      `json:"ours,omitempty"`
}

func papers(parts []Part) []Paper {
	figure := func(name string, lines int, ours ...string) Figure {
		if slices.Contains(ours, "fs-core") { // what the full server adds to it is file-system code too
			ours = slices.Concat(ours, slices.DeleteFunc([]string{"fs-repair", "fs-scan", "fs-schemes"}, func(name string) bool { return linesOf(parts, []string{name}) == 0 }))
		}
		return Figure{name, lines, ours, linesOf(parts, ours)}
	}
	return []Paper{{
		Source: "Weinhold 2006, the TrustedFS thesis, Table 7.4 and section 7.2 (SLOCCount, pmccabe)", MeanComplexity: 3.1,
		Figures: []Figure{
			figure("file-system wrapper and buffer cache", 1713+455, "fs-core", "journal"),
			figure("cryptography layer", 789, "fs-crypt"),
			figure("block-server layer", 181, "fs-store"),
			figure("other", 231, "fs-other"),
			figure("client-side API library", 236, "fs-client"),
			figure("file server (API)", 162, "fs-front"),
			figure("file server (dataspace manager)", 215, "dataspace"),
			figure("all of the above", 3369+613, "fs-core", "journal", "fs-crypt", "fs-store", "fs-other", "fs-client", "fs-front", "dataspace"),
			figure("AVL tree", 953),
			figure("untrusted block server", 808, "l4linux-shim"),
		},
	}, {
		Source: "Weinhold and Härtig 2011, jVPFS, Table 2 (SLOCCount)",
		Figures: []Figure{
			figure("memory file system and persistency", 2444+404, "fs-core", "fs-store"),
			figure("journal and replay", 325, "journal"),
			figure("all of the above", 2444+404+325, "fs-core", "fs-store", "journal"),
			figure("L4Re's VFS", 2303, "fs-client", "fs-front"),
			figure("L4Re's libcrypto", 667),
		},
	}}
}
