"""One small synthetic chain, written in each vendor's layout."""

import datetime
from typing import NamedTuple

import numpy as np

from tests.helpers import black

TODAY = datetime.date(2023, 2, 15)
EXPIRIES = [datetime.date(2023, 3, 17), datetime.date(2023, 6, 16)]
STRIKES = range(3750, 4500, 100)
SPOT, RATE = 4100.0, 0.04


class Option(NamedTuple):
    expiry: datetime.date
    strike: int
    side: str

    @property
    def days(self):
        return (self.expiry - TODAY).days

    @property
    def years(self):
        return self.days / 365

    @property
    def forward(self):
        return SPOT * np.exp(RATE * self.years)

    @property
    def vol(self):
        return round(0.2 - 0.3 * np.log(self.strike / SPOT), 4)

    @property
    def undiscounted(self):
        call = self.forward * black(self.vol, self.strike / self.forward, self.years)
        return call if self.side == "C" else call - self.forward + self.strike

    @property
    def mid(self):
        return round(self.undiscounted * np.exp(-RATE * self.years), 2)

    @property
    def bid(self):
        return round(self.mid - 0.25, 2)

    @property
    def ask(self):
        return round(self.mid + 0.25, 2)

    @property
    def word(self):
        return "call" if self.side == "C" else "put"

    @property
    def symbol(self):
        return f"SPXW{self.expiry:%y%m%d}{self.side}{self.strike * 1000:08d}"

    @property
    def old_symbol(self):
        month = chr(ord("A" if self.side == "C" else "M") + self.expiry.month - 1)
        return f"{self.expiry:%y %b} {self.strike}.00 (SPXW{self.expiry:%y%d}{month}{self.strike}-E)"


PAIRS = [
    (Option(expiry, strike, "C"), Option(expiry, strike, "P")) for expiry in EXPIRIES for strike in STRIKES
]
CALLS, PUTS = zip(*PAIRS, strict=True)


def table(header, rows):
    return "".join(f"{line}\n" for line in (header, *rows))


def milliseconds(date):
    return int(datetime.datetime.combine(date, datetime.time(8), datetime.UTC).timestamp() * 1000)


def yfinance(options):
    return table(
        "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,volume,impliedVolatility,inTheMoney,currency",
        (
            f"{o.symbol},{TODAY} 20:15:00+00:00,{o.strike}.0,1.5,{o.bid},{o.ask},,1e-05,True,USD"
            for o in options
        ),
    )


SAMPLES = {
    "tidy": table(
        "maturity,strike,forward,implied_vol",
        (f"{o.years:.10f},{o.strike},{o.forward:.4f},{o.vol}" for o in CALLS),
    ),
    "dated": table(
        "quote_date,expiry,strike,spot,rate,bid_vol,ask_vol",
        (
            f"{TODAY},{o.expiry},{o.strike},{SPOT},{RATE},{o.vol - 0.002:.4f},{o.vol + 0.002:.4f}"
            for o in CALLS
        ),
    ),
    "prices": table(
        "date,expiration,type,strike,price",
        (f"{TODAY},{o.expiry},{o.word},{o.strike},{o.mid}" for o in CALLS + PUTS),
    ),
    "bid_ask_vols": table(
        ",Expiry,Texp,Strike,Bid,Ask,Fwd,CallMid",
        (
            f"{i},{o.expiry:%Y%m%d},{o.years:.10f},{o.strike},{o.vol - 0.002:.4f},{o.vol + 0.002:.4f},{o.forward:.4f},{o.mid}"
            for i, o in enumerate(CALLS)
        ),
    ),
    "grid": table(
        "quote_date,spot,days,rate," + ",".join(map(str, STRIKES)),
        (
            f"{TODAY},{SPOT},{(expiry - TODAY).days},{RATE},"
            + ",".join(str(o.vol) for o in CALLS if o.expiry == expiry)
            for expiry in EXPIRIES
        ),
    ),
    "grid_by_strike": table(
        "strike," + ",".join(map(str, EXPIRIES)),
        (f"{o.strike},{100 * o.vol:.2f},{100 * o.vol:.2f}" for o in CALLS[: len(STRIKES)]),
    ),
    "cboe": table(
        '\nSynthetic Index,Last: 4100.00,Change:  -1.5\n"Date: February 15, 2023 at 4:47 PM EST",Bid: 4099,Ask: 4101\n'
        "Expiration Date,Calls,Last Sale,Bid,Ask,Volume,IV,Strike,Puts,Last Sale,Bid,Ask,Volume,IV",
        (
            f"{c.expiry:%a %b %d %Y},{c.symbol},0,{c.bid},{c.ask},3,0,{c.strike}.00,{p.symbol},0,{p.bid},{p.ask},1,0"
            for c, p in PAIRS
        ),
    ),
    "old_cboe": table(
        "SPX (SYNTHETIC INDEX),4100.00,+7.24,\nFeb 15 2023 @ 17:03 ET,\nCalls,Last Sale,Bid,Ask,Vol,Puts,Last Sale,Bid,Ask,Vol,",
        (f"{c.old_symbol},0.0,{c.bid},{c.ask},10,{p.old_symbol},0.0,{p.bid},{p.ask},7," for c, p in PAIRS),
    ),
    "yfinance": yfinance(CALLS + PUTS),
    "optionmetrics": table(
        "secid,date,exdate,cp_flag,strike_price,best_bid,best_offer,impl_volatility,exercise_style",
        (
            f"108105,{TODAY:%Y%m%d},{o.expiry:%Y%m%d},{o.side},{o.strike}000,{o.bid},{o.ask},,E"
            for o in CALLS + PUTS
        ),
    ),
    "optionsdx": table(
        "[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_IV], [C_LAST], "
        "[C_SIZE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_SIZE], [P_LAST], [P_IV], [STRIKE_DISTANCE_PCT]",
        (
            f"1676494800, {TODAY} 16:00, {TODAY}, {SPOT}, {c.expiry}, {c.days}.00, , 0.0, 1 x 2, {c.bid}, {c.ask}, "
            f"{c.strike}.0, {p.bid}, {p.ask}, 3 x 4, 0.0, {p.vol}, 0.01"
            for c, p in PAIRS
        ),
    ),
    "deribit": table(
        "expiration_timestamp,option_type,instrument_name,strike,underlying_price,timestamp,stats,mark_iv,index_price,"
        "best_bid_price,best_ask_price",
        (
            f"{milliseconds(o.expiry)},{o.word},ETH-{o.expiry:%d%b%y}-{o.strike}-{o.side},{o.strike},{o.forward:.2f},"
            f"{milliseconds(TODAY)},\"{{'low': 1, 'high': 2}}\",{100 * o.vol:.2f},{SPOT},"
            f"{(o.undiscounted - 0.25) / o.forward:.7f},{(o.undiscounted + 0.25) / o.forward:.7f}"
            for o in CALLS + PUTS
        ),
    ),
    "nse": table(
        "CALLS,,PUTS\n,OI,IV,LTP,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,LTP,IV,OI,",
        (
            f',"2,70,450",-,-,75,{c.bid},{c.ask},75,"{c.strike:,.2f}",75,{p.bid},{p.ask},75,-,-,9,'
            for c, p in PAIRS[len(STRIKES) :]
        ),
    ),
}
SETTINGS = {
    "nse": {"quote_date": TODAY, "expiry": EXPIRIES[1]},
    "grid_by_strike": {"quote_date": TODAY, "spot": SPOT, "rate": RATE},
}
