//! What a logging macro was given.

use proc_macro2::{Ident, TokenTree};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Expr, ExprLit, Lit, LitStr, Token};

pub struct Call {
    /// The caller's path to `shmq_core`.
    pub core: TokenTree,
    /// `None` for the default one.
    pub producer: Option<Expr>,
    pub level: Expr,
    pub fields: Vec<Field>,
    pub format: Expr,
    pub arguments: Vec<Argument>,
}

/// `key = value`, `key = %value` or `key = ?value`
pub struct Field {
    pub key: String,
    /// The format that makes a text of the value, if one is asked for.
    pub format: Option<&'static str>,
    pub value: Expr,
}

pub struct Argument {
    pub name: Option<Ident>,
    pub value: Expr,
}

impl Parse for Call {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let before_comma = || input.parse::<Expr>().and_then(|item| input.parse::<Token![,]>().map(|_| item));
        let core = input.parse()?;
        input.parse::<Token![,]>()?;
        // The macro's own level, or `_`.
        let own_level = Some(before_comma()?).filter(|level| !matches!(level, Expr::Infer(_)));
        let mut leading = Vec::new();
        let most = if own_level.is_some() { 1 } else { 2 };
        while leading.len() < most && !is_at_key(input) && !is_at_format(input) {
            leading.push(before_comma()?);
        }
        let level = own_level.or_else(|| leading.pop()).ok_or_else(|| input.error("expected a level first"))?;
        let mut fields = Vec::new();
        while is_at_key(input) {
            fields.push(input.parse()?);
            let has_comma = input.parse::<Option<Token![,]>>()?.is_some();
            if !has_comma || !is_at_key(input) {
                input.parse::<Token![;]>()?;
                break;
            }
        }
        let mut call =
            Self { core, producer: leading.pop(), level, fields, format: input.parse()?, arguments: Vec::new() };
        while !input.is_empty() {
            input.parse::<Token![,]>()?;
            if !input.is_empty() {
                call.arguments.push(input.parse()?);
            }
        }
        Ok(call)
    }
}

fn is_at_key(input: ParseStream<'_>) -> bool {
    (input.peek(Ident::peek_any) || input.peek(LitStr)) && input.peek2(Token![=]) && !input.peek2(Token![==])
}

/// A format that any other macro makes cannot be told from a producer.
fn is_at_format(input: ParseStream<'_>) -> bool {
    input.fork().parse().is_ok_and(|expression| match ungrouped(&expression) {
        Expr::Lit(ExprLit { lit: Lit::Str(_), .. }) => true,
        Expr::Macro(call) => call.mac.path.segments.last().is_some_and(|name| name.ident == "concat"),
        _ => false,
    })
}

impl Parse for Field {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let key = match input.parse::<Option<LitStr>>()? {
            Some(literal) => literal.value(),
            None => Ident::parse_any(input)?.unraw().to_string(),
        };
        input.parse::<Token![=]>()?;
        let display = input.parse::<Option<Token![%]>>()?.map(|_| "{}");
        let format = if display.is_some() { display } else { input.parse::<Option<Token![?]>>()?.map(|_| "{:?}") };
        Ok(Self { key, format, value: input.parse()? })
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

/// Whether it is a variable, or a field of one.
pub fn is_place(expression: &Expr) -> bool {
    match ungrouped(expression) {
        Expr::Path(_) => true,
        Expr::Field(field) => is_place(&field.base),
        _ => false,
    }
}

impl Call {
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
