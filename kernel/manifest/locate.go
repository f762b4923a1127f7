package manifest

import "github.com/pelletier/go-toml/v2/unstable"

// locate returns the line on which the task with the given index sets key to
// value, or else the line on which that task begins.
func locate(text []byte, index int, key, value string) int {
	var parser unstable.Parser
	parser.Reset(text)
	line, current := 1, -1
	for parser.NextExpression() && current <= index {
		expression := parser.Expression()
		if expression.Kind == unstable.ArrayTable {
			if name := lastKey(expression); string(name.Data) == "task" {
				if current++; current == index {
					line = parser.Shape(name.Raw).Start.Line
				}
			}
		} else if found := findValue(expression, "", key, value); current == index && found != nil {
			return parser.Shape(found.Raw).Start.Line
		}
	}
	return line
}

func findValue(node *unstable.Node, under, key, value string) *unstable.Node {
	if node.Kind == unstable.KeyValue {
		return findValue(node.Value(), string(lastKey(node).Data), key, value)
	}
	if under == key && string(node.Data) == value && node.Raw.Length > 0 && node.Child() == nil {
		return node
	}
	for children := node.Children(); children.Next(); {
		if found := findValue(children.Node(), under, key, value); found != nil {
			return found
		}
	}
	return nil
}

func lastKey(node *unstable.Node) (last *unstable.Node) {
	for keys := node.Key(); keys.Next(); {
		last = keys.Node()
	}
	return last
}
