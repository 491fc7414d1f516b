//! A small XML tree: read within fixed limits, and written on one line.

mod read;
mod write;

pub use read::{MAX_DEPTH, MAX_ELEMENTS, XmlError, decode};
pub use write::escape;

/// An element. MCPTT bodies have no mixed content, so an element holds either text or children.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Element {
    /// The namespace; empty for none.
    pub namespace: String,
    /// The local name.
    pub name: String,
    /// The attributes, without namespace declarations.
    pub attributes: Vec<Attribute>,
    /// The text, without the blanks around it.
    pub text: String,
    /// The child elements.
    pub children: Vec<Element>,
}

/// An attribute of an [`Element`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attribute {
    /// The namespace; empty for none.
    pub namespace: String,
    /// The local name.
    pub name: String,
    /// The unescaped value.
    pub value: String,
}

impl Element {
    /// An empty element.
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.to_owned(), name: name.to_owned(), ..Self::default() }
    }

    /// Adds an attribute without a namespace.
    pub fn with_attribute(mut self, name: &str, value: &str) -> Self {
        self.attributes.push(Attribute { namespace: String::new(), name: name.to_owned(), value: value.to_owned() });
        self
    }

    /// Sets the text.
    pub fn with_text(mut self, text: impl ToString) -> Self {
        self.text = text.to_string();
        self
    }

    /// Adds a child.
    pub fn with_child(mut self, child: Element) -> Self {
        self.children.push(child);
        self
    }

    /// The value of an attribute, in whichever namespace.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|attribute| attribute.name == name).map(|attribute| attribute.value.trim())
    }

    /// The first child of this name, in whichever namespace.
    pub fn child(&self, name: &str) -> Option<&Element> {
        self.children.iter().find(|child| child.name == name)
    }

    /// Every child of this name, in whichever namespace.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// Every element of this name at any depth below, in document order.
    pub fn descendants(&self, name: &str) -> Vec<&Element> {
        let found = self
            .children
            .iter()
            .flat_map(|child| (child.name == name).then_some(child).into_iter().chain(child.descendants(name)));
        found.collect()
    }

    /// The element at the end of a path of children.
    pub fn at(&self, path: &[&str]) -> Option<&Element> {
        path.iter().try_fold(self, |element, name| element.child(name))
    }

    /// The text, whether it is bare or wrapped in a child such as `<mcpttURI>`.
    pub fn value(&self) -> &str {
        let wrapper = self.children.iter().find(|child| child.namespace == self.namespace && !child.text.is_empty());
        wrapper.map_or(&self.text, |wrapper| &wrapper.text)
    }

    /// How many levels it has, itself included.
    pub fn depth(&self) -> usize {
        1 + self.children.iter().map(Self::depth).max().unwrap_or_default()
    }

    /// Whether the content is encrypted (TS 24.379 F.1.3).
    pub fn is_encrypted(&self) -> bool {
        self.attribute("type").is_some_and(|kind| kind.eq_ignore_ascii_case("Encrypted"))
            || self.child("EncryptedData").is_some()
    }

    /// Puts a document into its proper namespace, if its sender used none or a misspelt one.
    pub fn adopt(&mut self, namespace: &str) {
        fn rename(element: &mut Element, from: &str, to: &str) {
            if element.namespace != to && (element.namespace.is_empty() || element.namespace == from) {
                to.clone_into(&mut element.namespace);
            }
            element.children.iter_mut().for_each(|child| rename(child, from, to));
        }
        rename(self, &self.namespace.clone(), namespace);
    }
}

/// Whether XML 1.0 cannot hold a character, even as a reference.
fn is_forbidden(character: char) -> bool {
    matches!(character, '\0'..='\x08' | '\x0B' | '\x0C' | '\x0E'..='\x1F' | '\u{FFFE}' | '\u{FFFF}')
}
