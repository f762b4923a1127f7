package tcb

import (
	"bytes"
	"go/ast"
	"go/token"
	"regexp"
	"slices"
	"strings"
)

// A function is a declared one, with its closures.
type function struct {
	Lines int `json:"n"`
	// The calls of protocols that it names, as in "fsproto.OpRead". It answers those that it compares a call's number with.
	Sends   []string `json:"sends,omitempty"`
	Answers []string `json:"answers,omitempty"`
}

// functions are keyed as in "Open" or "Volume.Read".
type functions map[string]function

func (all functions) add(more functions) {
	for name, f := range more { // a package has many named init, and one in assembly is declared in Go too
		sum := all[name]
		all[name] = function{sum.Lines + f.Lines, slices.Concat(sum.Sends, f.Sends), slices.Concat(sum.Answers, f.Answers)}
	}
}

func goFunctions(parsed *ast.File, positions *token.FileSet, isCode map[int]bool) functions {
	all := functions{}
	for _, declaration := range parsed.Decls {
		declared, isFunction := declaration.(*ast.FuncDecl)
		if !isFunction {
			continue
		}
		f := callsIn(declared, parsed.Name.Name)
		for line := positions.PositionFor(declared.Pos(), false).Line; line <= positions.PositionFor(declared.End(), false).Line; line++ {
			if isCode[line] {
				f.Lines++
			}
		}
		all.add(functions{receiverOf(declared) + declared.Name.Name: f})
	}
	return all
}

func receiverOf(declared *ast.FuncDecl) string {
	if declared.Recv != nil && len(declared.Recv.List) > 0 {
		for node := range ast.Preorder(declared.Recv.List[0].Type) {
			if name, isName := node.(*ast.Ident); isName {
				return name.Name + "."
			}
		}
	}
	return ""
}

var callName = regexp.MustCompile(`^[oO]p[A-Z]`)

func callsIn(declared *ast.FuncDecl, ownPackage string) (f function) {
	isCompared := map[ast.Node]bool{}
	note := func(node ast.Node, pkg, name string) {
		switch {
		case !callName.MatchString(name):
		case isCompared[node]:
			f.Answers = append(f.Answers, pkg+"."+name)
		default:
			f.Sends = append(f.Sends, pkg+"."+name)
		}
	}
	ast.Inspect(declared, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.CaseClause:
			for _, value := range node.List {
				isCompared[value] = true
			}
		case *ast.BinaryExpr:
			isCompared[node.X], isCompared[node.Y] = true, true
		case *ast.SelectorExpr:
			if pkg, isName := node.X.(*ast.Ident); isName {
				note(node, pkg.Name, node.Sel.Name)
				return false
			}
		case *ast.Ident:
			note(node, ownPackage, node.Name)
		}
		return true
	})
	return f
}

var assemblyStart = regexp.MustCompile(`^\s*TEXT\s+(?:[^\s(]*·)?(\w+)`)

func assemblyFunctions(content []byte, isCode map[int]bool) functions {
	all, current := functions{}, ""
	for i, line := range bytes.Split(content, []byte("\n")) {
		if start := assemblyStart.FindSubmatch(line); start != nil {
			current = string(start[1])
		}
		if current != "" && isCode[i+1] {
			all[current] = function{Lines: all[current].Lines + 1}
		}
	}
	return all
}

// Kept is the functions that the linker has left in a binary, inlined or not, and their lines.
type Kept struct {
	Functions int `json:"functions"`
	Lines     int `json:"lines"`
}

func (k *Kept) add(kept functions) {
	for _, f := range kept {
		k.Functions, k.Lines = k.Functions+1, k.Lines+f.Lines
	}
}

// declarationsOf returns the package of a symbol, and the keys that its declaration may have.
func declarationsOf(symbol string) (importPath string, keys []string) {
	if first, last := strings.IndexByte(symbol, '['), strings.LastIndexByte(symbol, ']'); first >= 0 && first < last {
		symbol = symbol[:first] + symbol[last+1:]
	}
	slash := strings.LastIndexByte(symbol, '/') + 1
	name, rest, _ := strings.Cut(symbol[slash:], ".")
	rest, _, _ = strings.Cut(unwrapper.Replace(rest), "-")
	steps := strings.SplitN(rest, ".", 3)
	return symbol[:slash] + name, []string{steps[0], strings.Join(steps[:min(len(steps), 2)], ".")}
}

var unwrapper = strings.NewReplacer("(", "", "*", "", ")", "")
