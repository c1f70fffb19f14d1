//! What a logging macro was given.

use proc_macro2::{Ident, TokenTree};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Expr, ExprLit, Lit, LitStr, Token};

pub struct Call {
    /// The caller's path to `shmq_core`.
    pub core: TokenTree,
    pub producer: Expr,
    pub level: Expr,
    pub format: Expr,
    pub arguments: Vec<Argument>,
}

pub struct Argument {
    pub name: Option<Ident>,
    pub value: Expr,
}

impl Parse for Call {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let next = || input.parse::<Token![,]>().and_then(|_| input.parse::<Expr>());
        let core = input.parse()?;
        let mut call = Self { core, producer: next()?, level: next()?, format: next()?, arguments: Vec::new() };
        while !input.is_empty() {
            input.parse::<Token![,]>()?;
            if !input.is_empty() {
                call.arguments.push(input.parse()?);
            }
        }
        Ok(call)
    }
}

impl Parse for Argument {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let mut name = None;
        if input.peek(Ident::peek_any) && input.peek2(Token![=]) && !input.peek2(Token![==]) {
            name = Some(Ident::parse_any(input)?);
            input.parse::<Token![=]>()?;
        }
        Ok(Self { name, value: input.parse()? })
    }
}

/// Looks through the invisible brackets around an expression that has passed through a macro.
fn ungrouped(expression: &Expr) -> &Expr {
    match expression {
        Expr::Group(group) => ungrouped(&group.expr),
        _ => expression,
    }
}

fn is_place(expression: &Expr) -> bool {
    match ungrouped(expression) {
        Expr::Path(_) => true,
        Expr::Field(field) => is_place(&field.base),
        _ => false,
    }
}

impl Call {
    /// Whether the producer is a variable, or a field of one.
    pub fn producer_is_place(&self) -> bool {
        is_place(&self.producer)
    }

    /// `None` for a format that another macro makes, such as `concat!`.
    pub fn literal_format(&self) -> Option<&LitStr> {
        match ungrouped(&self.format) {
            Expr::Lit(ExprLit { lit: Lit::Str(literal), .. }) => Some(literal),
            _ => None,
        }
    }

    /// Which of the arguments a placeholder's number or name means.
    pub fn position_of(&self, wanted: &str) -> Option<usize> {
        let is_wanted = |argument: &Argument| argument.name.as_ref().is_some_and(|name| name.unraw() == wanted);
        wanted.parse().ok().or_else(|| self.arguments.iter().position(is_wanted))
    }
}
