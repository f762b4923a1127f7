package tcb

import (
	"bytes"
	"go/ast"
	"go/parser"
	"go/scanner"
	"go/token"
	"path"
	"strings"

	"github.com/fzipp/gocyclo"
)

// A Measure is the size of some source. Blanks, comments and tests do not count.
type Measure struct {
	Lines         int `json:"lines"`
	Functions     int `json:"functions"`
	SumComplexity int `json:"sum_complexity"` // McCabe's, over the functions
	MaxComplexity int `json:"max_complexity"`
}

func (m *Measure) add(more Measure) {
	m.Lines += more.Lines
	m.Functions += more.Functions
	m.SumComplexity += more.SumComplexity
	m.MaxComplexity = max(m.MaxComplexity, more.MaxComplexity)
}

func (m *Measure) meanComplexity() float64 {
	return float64(m.SumComplexity) / float64(max(m.Functions, 1))
}

// A file is one measured file of Go or assembly.
type file struct {
	Measure
	isCode    map[int]bool // by line number
	imports   []string
	functions functions
}

func measureFile(name string, content []byte) (*file, error) {
	f := &file{isCode: codeLines(content)}
	f.Lines = len(f.isCode)
	if path.Ext(name) != ".go" {
		f.functions = assemblyFunctions(content, f.isCode)
		return f, nil
	}
	positions := token.NewFileSet()
	parsed, err := parser.ParseFile(positions, name, content, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	for _, imported := range parsed.Imports {
		f.imports = append(f.imports, strings.Trim(imported.Path.Value, "\"`"))
	}
	f.functions = goFunctions(parsed, positions, f.isCode)
	ast.Inspect(parsed, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncDecl:
			if node.Body == nil { // it is in assembly
				return false
			}
		case *ast.FuncLit:
		default:
			return true
		}
		complexity := gocyclo.Complexity(node)
		f.add(Measure{Functions: 1, SumComplexity: complexity, MaxComplexity: complexity})
		return false // a closure's branches are its function's
	})
	return f, nil
}

// codeLines finds the lines that hold a token. Go's assembly has Go's comments, so it scans too.
func codeLines(content []byte) map[int]bool {
	positions := token.NewFileSet().AddFile("", -1, len(content))
	var tokens scanner.Scanner
	tokens.Init(positions, content, nil, 0)
	lines := make(map[int]bool, bytes.Count(content, []byte("\n")))
	for {
		position, kind, literal := tokens.Scan()
		if kind == token.EOF {
			return lines
		}
		line := positions.PositionFor(position, false).Line
		for piece := range strings.SplitSeq(literal, "\n") { // a raw string spans lines
			if literal == "" || strings.TrimSpace(piece) != "" {
				lines[line] = true
			}
			line++
		}
	}
}
